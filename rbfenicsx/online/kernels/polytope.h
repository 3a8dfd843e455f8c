/* The dual simplex method of polytope.py, one sample at a time, and the bound it leads to. */

#define SWEEP 4 /* vectors of constraints whose violations are summed together */

typedef struct {
    long terms, steps;
    long span, sweeps; /* vectors that hold one number a term; groups of SWEEP that hold all */
    double pivot, tie;
    double *low, *high, *rows, *limits, *normals, *offsets, *unscale;
    vec *thresholds; /* offsets less slack; −∞ in the padding */
    vec *swept;      /* the normals as [sweep][term][SWEEP] */
} polytope;

typedef struct {
    vec *edges; /* [term][span]: the inverse of the active normals */
    vec *multipliers, *rates, *thresholds;
    double *vertex;
    long *basis;
} simplex;

static double *copied(arena *a, const void *from, long count) {
    double *to = take(a, count, sizeof(double));
    if (to && count) memcpy(to, from, count * sizeof(double));
    return to;
}

void *polytope_plan(long terms, long count, long steps, double pivot, double tie, const void *low,
                    const void *high, const void *rows, const void *limits, const void *normals,
                    const void *offsets, const void *slack, const void *unscale) {
    long all = 2 * terms + count, group = SWEEP * LANES;
    polytope p = {.terms = terms, .steps = steps, .pivot = pivot, .tie = tie};
    p.span = ceil_div(terms, LANES);
    p.sweeps = ceil_div(all, group);
    arena a = {0};
    for (;;) {
        take(&a, 1, sizeof(polytope));
        p.low = copied(&a, low, terms);
        p.high = copied(&a, high, terms);
        p.rows = copied(&a, rows, count * terms);
        p.limits = copied(&a, limits, count);
        p.normals = copied(&a, normals, all * terms);
        p.offsets = copied(&a, offsets, all);
        p.unscale = copied(&a, unscale, all);
        p.thresholds = take(&a, p.sweeps * SWEEP, sizeof(vec));
        p.swept = take(&a, p.sweeps * SWEEP * terms, sizeof(vec));
        if (a.base) break;
        if (!reserve(&a, 1)) return NULL;
    }
    for (long j = 0; j < p.sweeps * group; j++)
        ((double *)p.thresholds)[j] =
            j < all ? p.offsets[j] - ((const double *)slack)[j] : -INFINITY;
    for (long j = 0; j < all; j++)
        for (long q = 0; q < terms; q++)
            ((double *)p.swept)[(j / group * terms + q) * group + j % group] =
                p.normals[j * terms + q];
    *(polytope *)a.base = p;
    return a.base;
}

/* The entry of `where` in the lane that holds the largest `best`. */
INLINE long winner(vec best, vec where) {
    int lane = 0;
    EACH(l, LANES) lane = best[l] > best[lane] ? l : lane;
    return (long)where[lane];
}

/* Returns −1 if the vertex is feasible. */
INLINE long most_violated(const polytope *p, const simplex *s) {
    vec best = {0}, where = splat(-1), index = lane_numbers();
    const vec *normal = p->swept;
    for (long sweep = 0; sweep < p->sweeps; sweep++) {
        vec violation[SWEEP];
        EACH(i, SWEEP) violation[i] = s->thresholds[sweep * SWEEP + i];
        for (long q = 0; q < p->terms; q++, normal += SWEEP)
            EACH(i, SWEEP) violation[i] -= normal[i] * s->vertex[q];
        EACH(i, SWEEP) {
            mask worse = violation[i] > best;
            best = choose(worse, violation[i], best);
            where = choose(worse, index, where);
            index += LANES;
        }
    }
    return winner(best, where);
}

/* Express a normal in the active ones, and return the place in the basis whose multiplier
 * reaches zero first as that of the normal grows; −1 if there is none. */
INLINE long ratio_test(const polytope *p, const simplex *s, const double *normal, double tie) {
    vec largest = {0};
    for (long v = 0; v < p->span; v++) {
        vec rate = {0};
        for (long q = 0; q < p->terms; q++) rate += normal[q] * s->edges[q * p->span + v];
        s->rates[v] = rate;
        largest = larger(largest, absolute(rate));
    }
    double least = 0;
    EACH(l, LANES) least = largest[l] > least ? largest[l] : least;
    least *= p->pivot;
    vec best = splat(-INFINITY), where = splat(-1), index = lane_numbers();
    for (long v = 0; v < p->span; v++, index += LANES) {
        vec ratio = -(s->multipliers[v] + tie) / s->rates[v];
        mask sooner = (s->rates[v] > least) & (ratio > best);
        best = choose(sooner, ratio, best);
        where = choose(sooner, index, where);
    }
    return winner(best, where);
}

INLINE void exchange(const polytope *p, const simplex *s, long entering, long leaving) {
    long terms = p->terms, span = p->span, home = leaving / LANES;
    mask here = lane_numbers() == (double)(leaving % LANES);
    double inverse = 1 / ((double *)s->rates)[leaving], gap = p->offsets[entering];
    double step = ((double *)s->multipliers)[leaving] * inverse;
    for (long v = 0; v < span; v++)
        s->multipliers[v] = larger(s->multipliers[v] - step * s->rates[v], (vec){0});
    s->multipliers[home] = choose(here, splat(step), s->multipliers[home]);
    for (long q = 0; q < terms; q++) gap -= p->normals[entering * terms + q] * s->vertex[q];
    for (long q = 0; q < terms; q++) {
        vec *row = s->edges + q * span;
        double edge = ((double *)row)[leaving] * inverse;
        for (long v = 0; v < span; v++) row[v] -= edge * s->rates[v];
        row[home] = choose(here, splat(edge), row[home]);
        s->vertex[q] += gap * edge;
    }
    long freed = s->basis[leaving];
    ((double *)s->thresholds)[freed] = ((double *)p->thresholds)[freed];
    s->basis[leaving] = entering;
}

static void dual_simplex(const polytope *p, const simplex *s, const double *theta) {
    long terms = p->terms;
    double *thresholds = (double *)s->thresholds, tie = 0;
    memcpy(thresholds, p->thresholds, p->sweeps * SWEEP * sizeof(vec));
    memset(s->edges, 0, terms * p->span * sizeof(vec));
    s->multipliers[p->span - 1] = (vec){0};
    for (long q = 0; q < terms; q++) {
        double cost = theta[q] * (p->high[q] - p->low[q]), sign = cost < 0 ? -1 : 1;
        s->basis[q] = cost < 0 ? terms + q : q;
        s->vertex[q] = sign * p->offsets[s->basis[q]];
        ((double *)(s->edges + q * p->span))[q] = sign;
        ((double *)s->multipliers)[q] = fabs(cost);
        thresholds[s->basis[q]] = -INFINITY;
        tie = p->tie * fabs(cost) > tie ? p->tie * fabs(cost) : tie;
    }
    for (long step = 0; step < p->steps; step++) {
        long entering = most_violated(p, s);
        if (entering < 0) break;
        long leaving = ratio_test(p, s, p->normals + entering * terms, tie);
        thresholds[entering] = -INFINITY;
        if (leaving >= 0) exchange(p, s, entering, leaving);
    }
}

/* Weak duality, rounded down, for `count` ≤ Q positive multipliers of the listed rows. */
static double dual_bound(const polytope *p, const double *theta, long count, const long *rows,
                         const double *multipliers) {
    double rounding = (p->terms + 2) * DBL_EPSILON, bound = 0, size = 0;
    for (long i = 0; i < count; i++) {
        bound += multipliers[i] * p->limits[rows[i]];
        size += multipliers[i] * fabs(p->limits[rows[i]]);
    }
    for (long q = 0; q < p->terms; q++) {
        double r = theta[q], doubt = fabs(r);
        for (long i = 0; i < count; i++) {
            double term = multipliers[i] * p->rows[rows[i] * p->terms + q];
            r -= term;
            doubt += fabs(term);
        }
        double at_low = r * p->low[q] - rounding * doubt * fabs(p->low[q]);
        double at_high = r * p->high[q] - rounding * doubt * fabs(p->high[q]);
        if (isnan(at_low) || isnan(at_high)) return NAN;
        double corner = at_low < at_high ? at_low : at_high;
        bound += corner;
        size += fabs(corner);
    }
    return bound - rounding * size;
}

long polytope_run(const void *plan, long samples, const void *theta, long stride, void *bounds) {
    const polytope *p = plan;
    arena a = {0};
    simplex s;
    for (;;) {
        s.edges = take(&a, p->terms * p->span, sizeof(vec));
        s.multipliers = take(&a, p->span, sizeof(vec));
        s.rates = take(&a, p->span, sizeof(vec));
        s.thresholds = take(&a, p->sweeps * SWEEP, sizeof(vec));
        s.vertex = take(&a, p->terms, sizeof(double));
        s.basis = take(&a, p->terms, sizeof(long));
        if (a.base) break;
        if (!reserve(&a, 0)) return -1;
    }
    for (long m = 0; m < samples; m++) {
        const double *point = (const double *)theta + m * stride;
        double *multipliers = (double *)s.multipliers;
        long count = 0;
        dual_simplex(p, &s, point);
        for (long i = 0; i < p->terms; i++) {
            double multiplier = multipliers[i] * p->unscale[s.basis[i]];
            if (multiplier > 0) {
                s.basis[count] = s.basis[i] - 2 * p->terms;
                multipliers[count++] = multiplier;
            }
        }
        ((double *)bounds)[m] = fmax(dual_bound(p, point, count, s.basis, multipliers),
                                     dual_bound(p, point, 0, NULL, NULL));
    }
    free(a.base);
    return 0;
}
