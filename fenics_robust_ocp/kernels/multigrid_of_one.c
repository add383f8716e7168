/* Multigrid with one matrix for all the lanes, which then takes an eighth of the memory. */
#include "wide.h"

typedef float stored;
typedef double part, exact[1];

INLINE double greater(double a, double b) { return a > b ? a : b; }

#define NAMED(name) name##_of_one
#define OWN(entry) (entry)[0]
#define WIDENED (double)
#define ROUND(to, from) to = from
#define LARGER greater
#define MAGNITUDE __builtin_fabs
#define RECIPROCAL(x) (x != 0 ? 1 / x : 0)
#include "levels.h"

/* y = M x or y += M x, for one matrix whose values are floats and whose rows are in some order. */
void transfer(const sparse *matrix, const int *order, long rows, long add,
              const singles *restrict x, singles *restrict y) {
  FLUSH_TINY_NUMBERS;
  const int *start = matrix->start, *column = matrix->column;
  const stored *value = (const stored *)matrix->value;
  for (long p = 0; p < rows; p++) {
    const singles sum = row_sum(value, column, x, start[p], start[p + 1] - start[p], 1);
    if (add) y[order[p]] += sum;
    else y[order[p]] = sum;
  }
}
