/* Triangular solves with the factors of `factorise.c`. */
#include "plan.h"

#define TWICE _Pragma("GCC unroll 2")

INLINE void forward(const int W, const lanes *L, const int *rows, int height, lanes *x) {
  lanes own[WIDTH], *mine = x + rows[0];
  UNROLL for (int r = 0; r < W; r++) {
    own[r] = mine[r];
    UNROLL for (int k = 0; k < r; k++) own[r] -= L[r * W + k] * own[k];
    mine[r] = own[r] * L[r * W + r];
  }
  TWICE for (int r = W; r < height; r++) {
    lanes value = x[rows[r]];
    UNROLL for (int k = 0; k < W; k++) value -= L[r * W + k] * own[k];
    x[rows[r]] = value;
  }
}

INLINE void backward(const int W, const lanes *U, const int *rows, int height, lanes *x) {
  lanes own[WIDTH], *mine = x + rows[0];
  UNROLL for (int k = 0; k < W; k++) own[k] = mine[k];
  TWICE for (int r = height - 1; r >= W; r--) {
    lanes value = x[rows[r]];
    UNROLL for (int k = W - 1; k >= 0; k--) own[k] -= U[r * W + k] * value;
  }
  UNROLL for (int r = W - 1; r >= 0; r--) {
    UNROLL for (int k = 0; k < r; k++) own[k] -= U[r * W + k] * own[r];
    mine[r] = own[r];
  }
}

/* x_i = A_i^-1 b_i or A_i^-T b_i. With `shared`, the first batch of factors serves every row.
   `work` holds one vector per unknown. */
void solve(const plan *plan_in, const lanes *factor, long shared, long transpose, long count,
           const double *b, long stride, double *x, lanes *work) {
  const plan p = *plan_in;
  const plan_sizes n = *p.sizes;
  long step = shared ? 0 : n.lower + n.upper;
  /* Only a symmetric factor is in cache on the way back, and more than a third would evict it. */
  long lines = n.upper || shared ? 0 : lines_ahead(&n, n.lower) / 3;
  for (long i = 0; i < count; i += LANES, factor += step) {
    const lanes *L = factor + (transpose ? n.upper : 0);
    const lanes *U = factor + (transpose ? 0 : n.upper) + n.lower;
    const int *rows = p.rows;
    to_lanes(b + i * stride, stride, count - i, n.unknowns, p.place, work);
    for (long s = 0; s < n.panels; s++) {
      int width = p.first[s + 1] - p.first[s], height = p.row_start[s + 1] - p.row_start[s];
      FOR_WIDTH(W, width, forward(W, L, rows, height, work))
      L += width * height, rows += height;
    }
    const char *next = (const char *)(factor + step);
    for (long s = n.panels - 1; s >= 0; s--) {
      int width = p.first[s + 1] - p.first[s], height = p.row_start[s + 1] - p.row_start[s];
      U -= width * height, rows -= height;
      next = fetch(next, lines);
      FOR_WIDTH(W, width, backward(W, U, rows, height, work))
    }
    to_rows(work, p.place, n.unknowns, count - i, x + i * n.unknowns);
  }
}
