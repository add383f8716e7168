/* Multigrid with a matrix in each lane. */
#include "wide.h"

const int wide_count = WIDE;

typedef singles stored;
typedef lanes part;
typedef doubles exact;

#define NAMED(name) name
#define OWN(entry) (entry)[h]
#define WIDENED WIDEN
#define ROUND(to, from) PART(to) = NARROW(from)
#define LARGER larger
#define MAGNITUDE magnitude
#define RECIPROCAL(x) (lanes)((mask)(1 / x) & (x != 0))
#include "levels.h"
