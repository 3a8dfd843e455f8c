/* The one translation unit, compiled once with COMPLEX=0 and, when needed, with COMPLEX=1. */

#include "vector.h"

#include "solve_lanes.h"
#include "solve_pivoted.h"
#include "solve_definite.h"
#include "solve.h"
#include "residual.h"
#if !COMPLEX
#include "polytope.h"
#endif

int vector_lanes(void) { return LANES; }
void release_plan(void *plan) { free(plan); }
