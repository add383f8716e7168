/* Triangular solves with the factors of `factorise.c`. */
#include "plan.h"

#define TWICE _Pragma("GCC unroll 2")

#define ENTRY lanes
#define ROW lanes
#define NAMED(name) name##_each
#include "substitute.h"

#define ENTRY double
#define ROW lanes
#define NAMED(name) name##_shared
#include "substitute.h"

/* Only a symmetric factor is in cache on the way back, and more than a third would evict it. */
INLINE long lines_of_next(const plan_sizes *n, long shared) {
  return n->upper || shared ? 0 : lines_ahead(n, n->lower) / 3;
}

/* A `shared` factor is that of a single matrix, in plain doubles. It serves every lane. */
INLINE void substitute(const plan *p, const lanes *factor, long shared, long transpose, lanes *x,
                       const lanes *next, long lines) {
  if (shared) substitute_shared(p, (const double *)factor, transpose, x, 0, 0);
  else substitute_each(p, factor, transpose, x, (const char *)next, lines);
}

/* x_i = A_i^-1 b_i or A_i^-T b_i.
   `work` holds one vector per unknown. */
void solve(const plan *plan_in, const lanes *factor, long shared, long transpose, long count,
           const double *b, long stride, double *x, lanes *work) {
  const plan p = *plan_in;
  const plan_sizes n = *p.sizes;
  long step = shared ? 0 : n.lower + n.upper, lines = lines_of_next(&n, shared);
  for (long i = 0; i < count; i += LANES, factor += step) {
    to_lanes(b + i * stride, stride, count - i, n.unknowns, p.place, work);
    substitute(&p, factor, shared, transpose, work, factor + step, lines);
    to_rows(work, p.place, n.unknowns, count - i, x + i * n.unknowns);
  }
}

/* The terms of b_k, each of which may be missing. Matrices are in the order of elimination. */
typedef struct {
  const double *own;             /* [step][sample][unknown] */
  const double *shared, *shares; /* [step][unknown] times [sample] */
  const double *given, *scales;  /* M times [step][sample][unknown], times [step][sample] */
  const sparse *matrix;          /* M; it is C if this is missing */
  const double *first;           /* [sample][unknown], for the first step that is taken */
} load;

/* x_k = A^-1 (C x_(k-1) + b_k) with x_(-1) = 0, into x[step][sample][unknown]. A batch goes through
   all the steps while its factors are in cache. With `transpose` it is A^-T, and the steps run
   backwards. A single step needs no `carry`. If there are `terms`, that gives only the pattern of
   C, whose entries are `map` times each sample's coefficients `c`.
   `work` holds three vectors per unknown, and then one per term and per entry. */
void march(const plan *plan_in, const lanes *factor, long one_factor, long transpose, long count,
           long steps, const sparse *carry, const sparse *map, long terms, const double *c,
           const load *load_in, double *x, lanes *work) {
  const plan p = *plan_in;
  const sparse C = carry ? *carry : (sparse){0};
  const load b = *load_in;
  const long n = p.sizes->unknowns, stored = one_factor ? 0 : p.sizes->lower + p.sizes->upper;
  lanes *now = work, *before = work + n, *more = work + 2 * n, *entries = work + 3 * n + terms;
  for (long i = 0; i < count; i += LANES, factor += stored) {
    lanes share, scale, sum;
    if (terms) {
      to_lanes(c + i * terms, terms, count - i, terms, 0, entries - terms);
      for (long e = 0; e < C.start[n]; e++) row_product(map, e, entries - terms, entries + e);
    }
    if (b.shared) to_lanes(b.shares + i, 1, count - i, 1, 0, &share);
    if (carry) memset(before, 0, n * sizeof(lanes));
    for (long taken = 0; taken < steps; taken++) {
      const long k = transpose ? steps - 1 - taken : taken, at = (k * count + i) * n;
      if (b.given) {
        to_lanes(b.scales + k * count + i, 1, count - i, 1, 0, &scale);
        to_lanes(b.given + at, n, count - i, n, p.place, more);
        if (!b.matrix)
          for (long r = 0; r < n; r++) before[r] += scale * more[r];
      }
      if (terms)
        for (long r = 0; r < n; r++) {
          sum = (lanes){0};
          for (int e = C.start[r]; e < C.start[r + 1]; e++) sum += entries[e] * before[C.column[e]];
          now[r] = sum;
        }
      else if (carry)
        for (long r = 0; r < n; r++) row_product(&C, r, before, now + r);
      else
        memset(now, 0, n * sizeof(lanes));
      if (b.given && b.matrix)
        for (long r = 0; r < n; r++) row_product(b.matrix, r, more, &sum), now[r] += scale * sum;
      if (b.shared)
        for (long j = 0; j < n; j++) now[p.place[j]] += share * b.shared[k * n + j];
      const double *rows[] = {b.own ? b.own + at : 0, b.first && !taken ? b.first + i * n : 0};
      for (int which = 0; which < 2; which++)
        if (rows[which]) {
          to_lanes(rows[which], n, count - i, n, p.place, more);
          for (long r = 0; r < n; r++) now[r] += more[r];
        }
      long lines = taken == steps - 1 ? lines_of_next(p.sizes, one_factor) : 0;
      substitute(&p, factor, one_factor, transpose, now, factor + stored, lines);
      to_rows(now, p.place, n, count - i, x + at);
      lanes *done = now;
      now = before, before = done;
    }
  }
}
