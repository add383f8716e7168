/* The levels of multigrid. `backends/levels.py` builds the tables. Vectors are always in lanes, and
   this file is compiled for a matrix in each lane and for one that serves all. The file that
   includes it says what an entry is: `stored` in floats, and `exact` as `part`s of doubles.

   On a rank, A = D + L + U + O. L and U are strictly triangular, and U is stored by columns in the
   pattern of L. So one pass over that pattern serves both, a transpose swaps them, and a symmetric
   matrix stores half. O has the entries in other ranks' columns, and a part of the diagonal. */
#define MATRICES (int)(sizeof(exact) / sizeof(double))
#define EACH_OWN_PART UNROLL for (int h = 0; h < (int)(sizeof(exact) / sizeof(part)); h++)

typedef struct {
  const long *sizes;                /* the rows, and those of them that O has */
  const int *start, *column;        /* of L */
  const int *outer_row, *outer_start, *outer_column; /* of O; each row begins on the diagonal */
  const int *diagonal, *lower, *outer; /* where the entries of D, L and O lie among those of A */
  const int *lower_mirror, *outer_mirror; /* and where their mirror images do */
} level;

typedef struct {
  stored *lower, *upper, *outer, *outer_mirror;
} triangles;

/* Only the finest level has D itself, and the rests that rounding to floats has left. */
typedef struct {
  stored *inverse;
  triangles rounded;
  exact *diagonal;
  triangles rest;
} values;

/* out[k][lane] = scales[lane] rows[lane][source[k]], or zero for a negative source. Lanes past
   `count` repeat the last row. */
void NAMED(spread)(const double *rows, long stride, long count, const double *scales, long n,
                   const int *source, double *out) {
  const double *row[MATRICES];
  for (int l = 0; l < MATRICES; l++) row[l] = rows + stride * (l < count ? l : count - 1);
  for (long k = 0; k < n; k++, out += MATRICES) {
    long at = source ? source[k] : k;
    UNROLL for (int l = 0; l < MATRICES; l++) out[l] = at < 0 ? 0 : scales[l] * row[l][at];
  }
}

/* C = R A P, in a pattern that is known. `sums` has room for a row of R A, and `index` for three
   numbers for each of A's columns and then one for each of C's. */
void NAMED(galerkin)(const sparse *R, const sparse *P, const sparse *A, const sparse *C, long rows,
                     long columns, const exact *fine, exact *coarse, exact *sums, int *index) {
  int *seen = index, *slot = seen + columns, *listed = slot + columns, *place = listed + columns;
  memset(seen, -1, columns * sizeof(int));
  for (int row = 0; row < rows; row++) {
    int count = 0;
    for (int r = R->start[row]; r < R->start[row + 1]; r++) {
      const double weight = R->value[r];
      for (int k = A->start[R->column[r]], end = A->start[R->column[r] + 1]; k < end; k++) {
        const int j = A->column[k];
        if (seen[j] != row) {
          EACH_OWN_PART sums[count][h] = (part){0};
          seen[j] = row, slot[j] = count, listed[count++] = j;
        }
        part *sum = sums[slot[j]];
        EACH_OWN_PART sum[h] += weight * fine[k][h];
      }
    }
    for (int k = C->start[row]; k < C->start[row + 1]; k++) {
      place[C->column[k]] = k;
      EACH_OWN_PART coarse[k][h] = (part){0};
    }
    for (int t = 0; t < count; t++) {
      exact sum;
      EACH_OWN_PART sum[h] = sums[t][h];
      for (int k = P->start[listed[t]], end = P->start[listed[t] + 1]; k < end; k++) {
        part *entry = coarse[place[P->column[k]]];
        const double weight = P->value[k];
        EACH_OWN_PART entry[h] += weight * sum[h];
      }
    }
  }
}

INLINE void keep(part entry, int h, long k, stored *rounded, stored *rest) {
  ROUND(rounded[k], entry);
  if (rest) ROUND(rest[k], entry - WIDENED(rounded[k]));
}

/* Split the entries of A. `skew` gets the largest difference from the transpose, as a share of the
   diagonal. Smoothing on all ranks at once converges if D outweighs the other ranks' entries. */
void NAMED(pack)(const level *level_in, const exact *A, const values *values_in, double *skew) {
  const level t = *level_in;
  const values v = *values_in;
  exact worst = {(part){0}};
  for (long i = 0, o = 0; i < t.sizes[0]; i++) {
    const int coupled = o < t.sizes[1] && t.outer_row[o] == i;
    const int first = coupled ? t.outer_start[o] : 0, end = coupled ? t.outer_start[++o] : 0;
    EACH_OWN_PART {
      part own = A[t.diagonal[i]][h], beside = {0}, off = {0};
      for (int k = t.start[i]; k < t.start[i + 1]; k++) {
        part entry = A[t.lower[k]][h], mirror = A[t.lower_mirror[k]][h];
        off = LARGER(off, MAGNITUDE(entry - mirror));
        keep(mirror, h, k, v.rounded.upper, v.rest.upper);
        keep(entry, h, k, v.rounded.lower, v.rest.lower);
      }
      for (int k = first + 1; k < end; k++) {
        part entry = A[t.outer[k]][h], mirror = A[t.outer_mirror[k]][h];
        off = LARGER(off, MAGNITUDE(entry - mirror));
        beside += MAGNITUDE(entry) + MAGNITUDE(mirror);
        keep(mirror, h, k, v.rounded.outer_mirror, v.rest.outer_mirror);
        keep(entry, h, k, v.rounded.outer, v.rest.outer);
      }
      part diagonal = coupled ? LARGER(own, own / 2 + 0.375 * beside) : own;
      if (coupled) {
        keep(own - diagonal, h, first, v.rounded.outer_mirror, v.rest.outer_mirror);
        keep(own - diagonal, h, first, v.rounded.outer, v.rest.outer);
      }
      if (v.diagonal) v.diagonal[i][h] = diagonal;
      ROUND(v.inverse[i], RECIPROCAL(diagonal));
      worst[h] = LARGER(off / MAGNITUDE(own), worst[h]);
    }
  }
  memcpy(skew, worst, sizeof worst);
}

/* Two sums side by side, so that one addition need not wait for the last. */
INLINE singles row_sum(const stored *value, const int *column, const singles *x, int k, int count,
                       const int STEP) {
  singles sum = {0}, other = {0};
  for (; count > 1; count -= 2, k += 2 * STEP)
    sum += value[k] * x[column[k]], other += value[k + STEP] * x[column[k + STEP]];
  if (count) sum += value[k] * x[column[k]];
  return sum + other;
}

/* One forward Gauss-Seidel sweep from zero, and its residual but for O: r = -U x. */
void NAMED(smooth_down)(const level *t, const values *v, const singles *restrict b,
                        singles *restrict x, singles *restrict r) {
  FLUSH_TINY_NUMBERS;
  const int *start = t->start, *column = t->column;
  const stored *L = v->rounded.lower, *U = v->rounded.upper, *inverse = v->inverse;
  for (long i = 0, n = t->sizes[0]; i < n; i++) {
    const int first = start[i], end = start[i + 1];
    const singles sum = x[i] = (b[i] - row_sum(L, column, x, first, end - first, 1)) * inverse[i];
    r[i] = (singles){0};
    for (int k = first; k < end; k++) r[column[k]] -= U[k] * sum;
  }
}

/* One backward sweep, which uses b up. O x must have been taken off it. */
void NAMED(smooth_up)(const level *t, const values *v, singles *restrict b, singles *restrict x) {
  FLUSH_TINY_NUMBERS;
  const int *start = t->start, *column = t->column;
  const stored *L = v->rounded.lower, *U = v->rounded.upper, *inverse = v->inverse;
  for (long i = t->sizes[0] - 1; i >= 0; i--) {
    const int first = start[i], end = start[i + 1];
    const singles sum = x[i] = (b[i] - row_sum(L, column, x, end - 1, end - first, -1)) * inverse[i];
    for (int k = end - 1; k >= first; k--) b[column[k]] -= U[k] * sum;
  }
}

/* r -= O x, where x goes on with the other ranks' entries. */
void NAMED(couple)(const level *t, const values *v, const singles *x, singles *r) {
  FLUSH_TINY_NUMBERS;
  for (long o = 0; o < t->sizes[1]; o++)
    for (int k = t->outer_start[o]; k < t->outer_start[o + 1]; k++)
      r[t->outer_row[o]] -= v->rounded.outer[k] * x[t->outer_column[k]];
}

#define ENTRY(side, k) (WIDENED(v.rounded.side[k]) + WIDENED(v.rest.side[k]))

INLINE void inner_product(const int SYMMETRIC, const level t, const values v, const singles *x,
                          doubles *restrict y) {
  for (long i = 0; i < t.sizes[0]; i++) {
    doubles own, sum;
    EACH_PART own[h] = WIDEN(x[i]), sum[h] = OWN(v.diagonal[i]) * own[h];
    for (int k = t.start[i], end = t.start[i + 1]; k < end; k++) {
      const int j = t.column[k];
      EACH_PART {
        part entry = ENTRY(lower, k);
        sum[h] += entry * WIDEN(x[j]);
        if (!SYMMETRIC) entry = ENTRY(upper, k);
        y[j][h] += entry * own[h];
      }
    }
    EACH_PART y[i][h] = sum[h];
  }
}

/* y = A x in double precision, on the finest level. */
void NAMED(multiply_exactly)(const level *level_in, const values *values_in, const singles *x,
                             doubles *y) {
  const level t = *level_in;
  const values v = *values_in;
  if (v.rounded.lower == v.rounded.upper) inner_product(1, t, v, x, y);
  else inner_product(0, t, v, x, y);
  for (long o = 0; o < t.sizes[1]; o++)
    for (int k = t.outer_start[o]; k < t.outer_start[o + 1]; k++)
      EACH_PART y[t.outer_row[o]][h] += ENTRY(outer, k) * WIDEN(x[t.outer_column[k]]);
}
