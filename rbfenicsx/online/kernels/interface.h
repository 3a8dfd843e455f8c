/* What the library exports. cffi reads this file too, so it has no preprocessor lines.
 *
 * A *_plan call copies the fixed arrays into the order its kernel reads them, and returns NULL
 * if memory is short. A plan is never changed, so threads may share it. The other calls return
 * a negative number if memory is short. Strides count doubles; a complex number is two doubles.
 */

int vector_lanes(void);
void release_plan(void *plan);

void *solver_plan(long size, long terms, long loads, int hermitian, const void *matrices,
                  const void *vectors);
/* Returns how many samples were solved with partial pivoting. */
long solver_run(const void *plan, long samples, const void *theta_a, long stride_a,
                const void *theta_f, long stride_f, void *u);

void *residual_plan(long rows, long size, long terms, long loads, const void *factor,
                    const void *weights);
long residual_run(const void *plan, long samples, const void *theta_a, long stride_a,
                  const void *theta_f, long stride_f, const void *u, long stride_u, void *norm,
                  void *floor);

/* In the real library only. The arrays are those of Polytope and its scaled form. */
void *polytope_plan(long terms, long count, long steps, double pivot, double tie, const void *low,
                    const void *high, const void *rows, const void *limits, const void *normals,
                    const void *offsets, const void *slack, const void *unscale);
long polytope_run(const void *plan, long samples, const void *theta, long stride, void *bounds);
