/* Unpivoted A = L D U', for one matrix in each lane.

   A panel pulls in the contributions of earlier panels just before it is finished. For short single
   columns that would be mostly bookkeeping, so they push theirs out instead, to listed offsets. */
#include "plan.h"

const int lane_count = LANES, panel_width = WIDTH;

/* R rows at a time share each load of `scaled`, which 16 registers cannot hold. */
INLINE void pull_rows(const int S, const int T, const int R, const lanes *left,
                      lanes scaled[WIDTH][WIDTH], const int *column, const int *rows,
                      const int *position, lanes *target) {
  lanes *row[2], value[2][WIDTH];
  UNROLL for (int r = 0; r < R; r++) {
    row[r] = target + position[rows[r]];
    UNROLL for (int c = 0; c < T; c++) value[r][c] = row[r][column[c]];
  }
  UNROLL for (int k = 0; k < S; k++)
    UNROLL for (int c = 0; c < T; c++)
      UNROLL for (int r = 0; r < R; r++) value[r][c] -= left[r * S + k] * scaled[c][k];
  UNROLL for (int r = 0; r < R; r++)
    UNROLL for (int c = 0; c < T; c++) row[r][column[c]] = value[r][c];
}

/* Subtract from T columns of the target what a source panel of S columns contributes. */
INLINE void pull(const int S, const int T, const lanes *left, const lanes *right,
                 const lanes *pivots, const int *rows, int count, const int *position,
                 lanes *target) {
  lanes scaled[WIDTH][WIDTH];
  int column[WIDTH];
  UNROLL for (int c = 0; c < T; c++) {
    column[c] = T == WIDTH ? c : rows[c] - rows[0];
    UNROLL for (int k = 0; k < S; k++) scaled[c][k] = right[c * S + k] * pivots[k];
  }
  for (; count > 1; count -= 2, left += 2 * S, rows += 2)
    pull_rows(S, T, 2, left, scaled, column, rows, position, target);
  if (count) pull_rows(S, T, 1, left, scaled, column, rows, position, target);
}

INLINE void pull_all(const plan *p, int panel, long upper, lanes *factor, const lanes *pivots,
                     int *position) {
  int first = p->first[panel], width = p->first[panel + 1] - first;
  for (int r = p->row_start[panel], at = 0; r < p->row_start[panel + 1]; r++, at += width)
    position[p->rows[r]] = at;
  for (long u = p->pull_start[panel]; u < p->pull_start[panel + 1]; u++) {
    int source = p->pulls[3 * u], skip = p->pulls[3 * u + 1], touched = p->pulls[3 * u + 2];
    int source_width = p->first[source + 1] - p->first[source];
    int count = p->row_start[source + 1] - p->row_start[source] - skip;
    const int *rows = p->rows + p->row_start[source] + skip;
    const lanes *from = factor + p->offset[source] + (long)skip * source_width;
    lanes *target = factor + p->offset[panel] + rows[0] - first;
    for (long side = 0; side <= upper; side += upper ? upper : 1)
      FOR_WIDTH(S, source_width, FOR_WIDTH(T, touched,
        pull(S, T, from + side, from + upper - side, pivots + p->first[source], rows, count,
             position, target + side)))
  }
}

INLINE void push_first(const int N, const lanes *restrict left, const lanes *restrict right,
                       lanes pivot, const int *restrict offsets, lanes *restrict factor) {
  UNROLL for (int r = 0; r < N; r++) {
    lanes scaled = left[r] * pivot;
    UNROLL for (int c = 0; c < N; c++)
      if (c <= r) factor[offsets[r * (r + 1) / 2 + c]] -= scaled * right[c];
  }
}

/* Subtract the lower triangle of the outer product of a column's n entries below the diagonal. */
INLINE void push(int n, const lanes *restrict left, const lanes *restrict right, lanes pivot,
                 const int *restrict offsets, lanes *restrict factor) {
  switch (n < 8 ? n : 8) { CASES_TO_8(N, push_first(N, left, right, pivot, offsets, factor)) }
  for (int r = 8; r < n; r++) {
    const int *row = offsets + r * (r + 1) / 2;
    lanes scaled = left[r] * pivot;
    UNROLL for (int c = 0; c < 8; c++) factor[row[c]] -= scaled * right[c];
    for (int c = 8; c <= r; c++) factor[row[c]] -= scaled * right[c];
  }
}

/* Turn the first `columns` entries of an updated row into entries of the factor. */
INLINE void eliminate(const int columns, lanes *row, lanes scaled[WIDTH][WIDTH],
                      const lanes *inverse) {
  lanes done[WIDTH];
  UNROLL for (int k = 0; k < columns; k++) {
    lanes value = row[k];
    UNROLL for (int m = 0; m < k; m++) value -= done[m] * scaled[k][m];
    row[k] = done[k] = value * inverse[k];
  }
}

/* On entry `pivots` holds the least values that they must exceed to count as safely positive. */
INLINE void finish_panel(const int W, int height, lanes *L, lanes *U, lanes *pivots, mask *good) {
  lanes inverse[WIDTH], scaled_l[WIDTH][WIDTH], scaled_u[WIDTH][WIDTH];
  UNROLL for (int r = 0; r < W; r++) {
    eliminate(r, L + r * W, scaled_u, inverse);
    if (U != L) eliminate(r, U + r * W, scaled_l, inverse);
    lanes pivot = L[r * W + r];
    UNROLL for (int m = 0; m < r; m++) {
      scaled_l[r][m] = L[r * W + m] * pivots[m];
      scaled_u[r][m] = U[r * W + m] * pivots[m];
      pivot -= L[r * W + m] * scaled_u[r][m];
    }
    *good &= (pivot > pivots[r]) & (pivots[r] > 0);
    pivots[r] = pivot;
    L[r * W + r] = U[r * W + r] = inverse[r] = 1.0 / pivot;
  }
  for (int r = W; r < height; r++) eliminate(W, L + r * W, scaled_u, inverse);
  if (U != L)
    for (int r = W; r < height; r++) eliminate(W, U + r * W, scaled_l, inverse);
}

INLINE void factorise_panel(const plan *p, int panel, long upper, lanes *factor, lanes *pivots,
                            int *position, mask *good) {
  int first = p->first[panel], height = p->row_start[panel + 1] - p->row_start[panel];
  lanes *L = factor + p->offset[panel];
  if (p->pull_start[panel] < p->pull_start[panel + 1])
    pull_all(p, panel, upper, factor, pivots, position);
  FOR_WIDTH(W, p->first[panel + 1] - first,
            finish_panel(W, height, L, L + upper, pivots + first, good))
  if (p->push_start[panel] < p->push_start[panel + 1])
    for (long side = 0; side <= upper; side += upper ? upper : 1)
      push(height - 1, L + 1 + side, L + 1 + upper - side, pivots[first],
           p->pushes + p->push_start[panel], factor + side);
}

/* Factorise `count` matrices. definite[i] tells whether each pivot of matrix i kept more than
   `margin` of a positive diagonal entry. `work` holds terms + 2 unknowns vectors. */
void factorise(const plan *plan_in, long count, const double *c, double margin, lanes *factor,
               char *definite, lanes *work) {
  const plan p = *plan_in;
  const plan_sizes n = *p.sizes;
  long stored = n.lower + n.upper, lines = lines_ahead(&n, stored);
  lanes *pivots = work + n.terms;
  for (long i = 0; i < count; i += LANES, factor += stored) {
    to_lanes(c + i * n.terms, n.terms, count - i, n.terms, 0, work);
    memset(factor, 0, sizeof(lanes) * stored);
    for (long e = 0; e < n.entries; e++)
      row_product(&p.entries, e, work, factor + p.entry_offset[e]);
    for (long j = 0; j < n.unknowns; j++) pivots[j] = margin * factor[p.diagonal[j]];

    const char *next = (const char *)(factor + stored);
    mask good = ~(mask){0};
    for (int s = 0; s < n.panels; s++) {
      next = fetch(next, lines);
      factorise_panel(&p, s, n.upper, factor, pivots, (int *)(pivots + n.unknowns), &good);
    }
    for (int l = 0; l < LANES && i + l < count; l++) definite[i + l] = good[l] != 0;
  }
}
