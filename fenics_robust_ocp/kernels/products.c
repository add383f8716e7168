/* Sparse products for many samples at once. */
#include "lanes.h"

/* y_i = M x_i. `work` holds rows + columns vectors. */
void multiply(const sparse *matrix, long rows, long columns, long count, const double *x,
              long stride, double *y, lanes *work) {
  const sparse m = *matrix;
  lanes *out = work + columns;
  for (long i = 0; i < count; i += LANES) {
    to_lanes(x + i * stride, stride, count - i, columns, 0, work);
    for (long r = 0; r < rows; r++) row_product(&m, r, work, out + r);
    to_rows(out, 0, rows, count - i, y + i * rows);
  }
}

static void take(const double *rows, long stride, long count, long n, long magnitudes, lanes *out) {
  to_lanes(rows, stride, count, n, 0, out);
  for (long k = 0; magnitudes && k < n; k++) out[k] = magnitude(out[k]);
}

INLINE lanes entry_of(const sparse *map, long k, long magnitudes, const lanes *c) {
  if (!map) return c[k];
  lanes sum = {0};
  if (!magnitudes) row_product(map, k, c, &sum);
  else
    for (int e = map->start[k]; e < map->start[k + 1]; e++)
      sum += __builtin_fabs(map->value[e]) * c[map->column[e]];
  return sum;
}

/* y_i = M_i x_i or its transpose, where the entries of M_i are `map` times the coefficients c_i, or
   those themselves. With `magnitudes`, all numbers count as positive. A `step` of 0 between the c_i
   lets one serve all. `work` holds `window` coefficients at a time, which must be all of them for a
   map and otherwise those of a row at least, and then rows + columns vectors. */
void multiply_family(const sparse *pattern, const sparse *map, long rows, long columns,
                     long terms, long window, long transpose, long magnitudes, long count,
                     const double *c, long step, const double *x, long stride, double *y,
                     lanes *work) {
  const sparse p = *pattern;
  long inputs = transpose ? rows : columns, outputs = transpose ? columns : rows;
  lanes *in = work + window, *out = in + inputs;
  for (long i = 0; i < count; i += LANES) {
    long first = 0, end = map ? terms : 0; /* the coefficients that are in lanes */
    take(c + i * step, step, count - i, end, magnitudes, work);
    take(x + i * stride, stride, count - i, inputs, magnitudes, in);
    if (transpose) memset(out, 0, outputs * sizeof(lanes));
    for (long r = 0; r < rows; r++) {
      if (!map && p.start[r + 1] > end) {
        first = p.start[r], end = first + window < terms ? first + window : terms;
        take(c + i * step + first, step, count - i, end - first, magnitudes, work);
      }
      lanes sum = {0};
      for (int k = p.start[r]; k < p.start[r + 1]; k++) {
        lanes entry = entry_of(map, k - first, magnitudes, work);
        if (transpose)
          out[p.column[k]] += entry * in[r];
        else
          sum += entry * in[p.column[k]];
      }
      if (!transpose) out[r] = sum;
    }
    to_rows(out, 0, outputs, count - i, y + i * outputs);
  }
}
