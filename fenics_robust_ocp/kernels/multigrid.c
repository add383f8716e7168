/* Multigrid with a matrix in each lane. */
#include "wide.h"

const int wide_count = WIDE;

typedef singles stored;
typedef lanes part;
typedef doubles exact;

#define NAMED(name) name
#define OWN(entry) (entry)[h]
#define WIDENED WIDEN
#define ROUND(to, from) PART(to) = NARROW(from)
#define LARGER larger
#define MAGNITUDE magnitude
#define RECIPROCAL(x) (lanes)((mask)(1 / x) & (x != 0))
#include "levels.h"

/* y = M x or y += M x, for one matrix whose values are floats and whose rows are in some order. */
void transfer(const sparse *matrix, const int *order, long rows, long add,
              const singles *restrict x, singles *restrict y) {
  FLUSH_TINY_NUMBERS;
  const int *start = matrix->start, *column = matrix->column;
  const float *value = (const float *)matrix->value;
  for (long p = 0; p < rows; p++) {
    singles sum = add ? y[order[p]] : (singles){0}, other = {0};
    int k = start[p], end = start[p + 1];
    for (; k + 1 < end; k += 2)
      sum += value[k] * x[column[k]], other += value[k + 1] * x[column[k + 1]];
    if (k < end) sum += value[k] * x[column[k]];
    y[order[p]] = sum + other;
  }
}
