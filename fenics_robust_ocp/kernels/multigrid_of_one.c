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
