/* The structure of A = L D U', which `analysis.py` builds once for all the matrices of a pattern.

   L and U are unit lower triangular with one structure, and U is L for a symmetric matrix. They
   are cut into panels: up to WIDTH columns with the same rows, stored row by row, so that a
   panel's coefficients stay in registers. The diagonal holds 1/D. */
#include "lanes.h"

#define WIDTH 4
#define FOR_WIDTH(W, width, call) switch (width) { CASES_TO_4(W, call) }

typedef struct {
  long unknowns, panels;
  long lower; /* vectors in L */
  long upper; /* vectors in U, which follows L; 0 if symmetric */
  long terms, entries;
} plan_sizes;

typedef struct {
  const plan_sizes *sizes;
  const int *place;     /* position of each unknown in the elimination order */
  const int *first;     /* first column of each panel */
  const int *row_start; /* into `rows` */
  const int *rows;      /* of each panel, its own columns first */
  const long *offset;   /* of each panel's values */
  const int *pull_start;
  const int *pulls;     /* triples: source panel, its first row in the target, how many */
  const long *push_start;
  const int *pushes;    /* the offsets that a short column changes */
  const long *diagonal; /* the offset of each column's diagonal entry */
  const long *entry_offset; /* where each matrix entry goes */
  sparse entries;       /* from coefficients to those entries */
} plan;

/* Memory is idle while a batch is worked on in cache, so the next batch is fetched meanwhile: at
   each panel, this many cache lines. A larger batch would be evicted again before its turn. */
INLINE long lines_ahead(const plan_sizes *sizes, long vectors) {
  long bytes = vectors * sizeof(lanes);
  return bytes > 4 << 20 ? 0 : bytes / 64 / (sizes->panels + 1);
}

INLINE const char *fetch(const char *next, long lines) {
  for (; lines > 0; lines--, next += 64) __builtin_prefetch(next, 0, 1);
  return next;
}
