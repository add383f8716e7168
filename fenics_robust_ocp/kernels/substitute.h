/* The two triangular solves, for factors of the type ENTRY and unknowns of the type ROW. It is
   included once for each pair of types, which NAMED tells apart. */

INLINE void NAMED(forward)(const int W, const ENTRY *L, const int *rows, int height, ROW *x) {
  ROW own[WIDTH], *mine = x + rows[0];
  UNROLL for (int r = 0; r < W; r++) {
    own[r] = mine[r];
    UNROLL for (int k = 0; k < r; k++) own[r] -= L[r * W + k] * own[k];
    mine[r] = own[r] * L[r * W + r];
  }
  TWICE for (int r = W; r < height; r++) {
    ROW value = x[rows[r]];
    UNROLL for (int k = 0; k < W; k++) value -= L[r * W + k] * own[k];
    x[rows[r]] = value;
  }
}

INLINE void NAMED(backward)(const int W, const ENTRY *U, const int *rows, int height, ROW *x) {
  ROW own[WIDTH], *mine = x + rows[0];
  UNROLL for (int k = 0; k < W; k++) own[k] = mine[k];
  TWICE for (int r = height - 1; r >= W; r--) {
    ROW value = x[rows[r]];
    UNROLL for (int k = W - 1; k >= 0; k--) own[k] -= U[r * W + k] * value;
  }
  UNROLL for (int r = W - 1; r >= 0; r--) {
    UNROLL for (int k = 0; k < r; k++) own[k] -= U[r * W + k] * own[r];
    mine[r] = own[r];
  }
}

/* Solve in place, in the order of elimination, and fetch some lines of `next` at each panel. */
static void NAMED(substitute)(const plan *plan_in, const ENTRY *factor, long transpose, ROW *x,
                              const char *next, long lines) {
  const plan p = *plan_in;
  const plan_sizes n = *p.sizes;
  const ENTRY *L = factor + (transpose ? n.upper : 0);
  const ENTRY *U = factor + (transpose ? 0 : n.upper) + n.lower;
  const int *rows = p.rows;
  for (long s = 0; s < n.panels; s++) {
    int width = p.first[s + 1] - p.first[s], height = p.row_start[s + 1] - p.row_start[s];
    FOR_WIDTH(W, width, NAMED(forward)(W, L, rows, height, x))
    L += width * height, rows += height;
  }
  for (long s = n.panels - 1; s >= 0; s--) {
    int width = p.first[s + 1] - p.first[s], height = p.row_start[s + 1] - p.row_start[s];
    U -= width * height, rows -= height;
    next = fetch(next, lines);
    FOR_WIDTH(W, width, NAMED(backward)(W, U, rows, height, x))
  }
}

#undef ENTRY
#undef ROW
#undef NAMED
