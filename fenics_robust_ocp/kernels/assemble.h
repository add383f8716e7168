/* The loop over an integral's cells, facets or points, around a kernel that `printer.py` writes. */
#include <stdint.h>

#include "lanes.h"

/* Tables with one row for each entity. `discretization/lanes.py` builds them. */
typedef struct {
  const long *sizes;    /* entities, turns of the coefficients, turns of the tensor */
  const double *x;      /* the mesh's nodes */
  const int *nodes;     /* those of the entity's cells */
  const int *local;     /* its number in each cell */
  const uint8_t *flips; /* the permutation of the quadrature points in each cell */
  const int *constants; /* where each value of a Constant lies among the inputs; one row in all */
  const int *gather;    /* where each dof of a coefficient lies among the inputs */
  const int *scatter;   /* where each entry of the tensor is added */
  const int *turns;     /* for each turn: first entry, dofs, their stride, lines, their stride */
  const int *turn_rows; /* the first row of each turn's matrix in `matrices` */
  sparse matrices;
} integral;

/* The entries are added in lanes, or else straight into so many rows, which lie `stride` apart. */
typedef struct {
  void *entries;
  long rows, stride;
} target;

typedef void kernel(lanes *restrict A, const lanes *restrict w, const lanes *restrict c,
                    const double *restrict coordinate_dofs, const int *restrict entity_local_index,
                    const uint8_t *restrict quadrature_permutation);

/* Apply dof transformations, which take a cell's own orientation to the reference cell's. */
static inline void turn(const integral *in, long entity, long first, long end, lanes *data) {
  for (long t = first; t < end; t++) {
    const int *how = in->turns + 5 * t;
    long row = in->turn_rows[entity * (in->sizes[1] + in->sizes[2]) + t];
    lanes before[how[1]];
    for (long line = 0; line < how[3]; line++) {
      lanes *dofs = data + how[0] + line * how[4];
      for (long k = 0; k < how[1]; k++) before[k] = dofs[k * how[2]];
      for (long k = 0; k < how[1]; k++) {
        lanes sum = {0};
        for (int e = in->matrices.start[row + k]; e < in->matrices.start[row + k + 1]; e++)
          sum += in->matrices.value[e] * before[in->matrices.column[e]];
        dofs[k * how[2]] = sum;
      }
    }
  }
}

INLINE void integrate(kernel *tabulate, const int ENTRIES, const int DOFS, const int CONSTANTS,
                      const int NODES, const int TURNING, const integral *given, const target to,
                      const lanes *restrict inputs, lanes *restrict A,
                      lanes *restrict w, lanes *restrict c, double *restrict x) {
  const integral in = *given;
  lanes *restrict out = to.entries;
  for (int k = 0; k < CONSTANTS; k++) c[k] = inputs[in.constants[k]];
  for (long e = 0, count = in.sizes[0]; e < count; e++) {
    UNROLL for (int k = 0; k < NODES; k++)
      UNROLL for (int axis = 0; axis < 3; axis++)
        x[3 * k + axis] = in.x[3L * in.nodes[e * NODES + k] + axis];
    UNROLL for (int k = 0; k < DOFS; k++) w[k] = inputs[in.gather[e * DOFS + k]];
    UNROLL for (int k = 0; k < ENTRIES; k++) A[k] = (lanes){0};
    if (TURNING) turn(given, e, 0, in.sizes[1], w);
    tabulate(A, w, c, x, in.local + 2 * e, in.flips + 2 * e);
    if (TURNING) turn(given, e, in.sizes[1], in.sizes[1] + in.sizes[2], A);
    const int *scatter = in.scatter + e * ENTRIES;
    if (!to.rows)
      UNROLL for (int k = 0; k < ENTRIES; k++) out[scatter[k]] += A[k];
    for (long l = 0; l < to.rows; l++)
      for (int k = 0; k < ENTRIES; k++)
        ((double *)out)[l * to.stride + scatter[k]] += ((const double *)A)[k * LANES + l];
  }
}

#define INTEGRAL(name, ENTRIES, DOFS, CONSTANTS, NODES, TURNING) \
  static void name(const integral *in, const target *to, const lanes *inputs) { \
    lanes A[ENTRIES], w[DOFS + 1], c[CONSTANTS + 1]; \
    double x[3 * NODES]; \
    integrate(name##_kernel, ENTRIES, DOFS, CONSTANTS, NODES, TURNING, in, *to, inputs, A, w, c, x); \
  }

typedef void integrator(const integral *in, const target *to, const lanes *inputs);
