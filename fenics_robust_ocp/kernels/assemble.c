/* Assemble a form for many samples, with the integrators that were compiled for it. */
#include "assemble.h"

/* Each input has `lengths[k]` values in rows `strides[k]` apart; a stride of 0 serves all samples.
   A sample has `size` entries of its own, `beyond` for other ranks, and one for all that are
   dropped. `results` has room for all of them, and gets the first kind; `others` gets the second.
   `work` holds a zero and the inputs, and then the entries, unless they go `straight` to rows. */
void assemble(long integrals, integrator *const *integrators, const integral *const *tables,
              long inputs, const double *const *values, const long *lengths, const long *strides,
              long count, long size, long beyond, long straight, double *results, double *others,
              lanes *work) {
  const long every = size + beyond + 1;
  work[0] = (lanes){0};
  for (long i = 0; i < count; i += LANES, results += LANES * size, others += LANES * beyond) {
    lanes *next = work + 1;
    for (long k = 0; k < inputs; next += lengths[k++])
      if (strides[k] || i == 0)
        to_lanes(values[k] + i * strides[k], strides[k], count - i, lengths[k], 0, next);
    const long rows = count - i < LANES ? count - i : LANES;
    const target to = straight ? (target){results, rows, every} : (target){next, 0, 0};
    memset(to.entries, 0, every * (straight ? rows : LANES) * sizeof(double));
    for (long k = 0; k < integrals; k++) integrators[k](tables[k], &to, work);
    for (long l = 0; l < to.rows; l++) {
      memcpy(others + l * beyond, results + l * every + size, beyond * sizeof(double));
      memmove(results + l * size, results + l * every, size * sizeof(double));
    }
    if (straight) continue;
    to_rows(next, 0, size, rows, results);
    to_rows(next + size, 0, beyond, rows, others);
  }
}

/* The position of each (row, column) in a CSR pattern with sorted rows; `missing` if it has none,
   or if the row is outside it. */
void find_entries(const sparse *pattern, long rows, long count, const int *row, const int *column,
                  long missing, int *positions) {
  for (long k = 0; k < count; k++) {
    positions[k] = missing;
    if (row[k] < 0 || row[k] >= rows) continue;
    long low = pattern->start[row[k]], end = pattern->start[row[k] + 1], high = end;
    while (low < high) {
      long middle = (low + high) / 2;
      if (pattern->column[middle] < column[k]) low = middle + 1;
      else high = middle;
    }
    if (low < end && pattern->column[low] == column[k]) positions[k] = low;
  }
}
