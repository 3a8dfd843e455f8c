/* Solve one Hermitian system as L D Lᴴ, in the layout of solve_pivoted.h. Column k ends up as that
 * of L D. The entries above the diagonal hold junk, which reaches no other entry. */

#define RUN (6 / PARTS) /* vectors of a column that are held in registers */

/* Subtract from `count` vectors of column j, from vector v down, what the earlier columns give. */
INLINE void finish_vectors(const pivoted_work *w, long height, long j, long v, int count) {
    num sum[RUN], *target = w->columns + j * height + v;
    EACH(i, count) sum[i] = target[i];
    const num *column = w->columns;
    for (long k = 0; k < j; k++, column += height) {
        num l = scaled(conjugate(spread_entry(column, j)), w->inverse[k].re);
        EACH(i, count) sum[i] = minus_product(sum[i], column[v + i], l);
    }
    EACH(i, count) target[i] = sum[i];
}

/* Returns 0 unless every pivot is positive and the solution is finite. */
static int definite_solve(const pivoted_plan *p, const pivoted_work *w, const double *theta_a,
                          const double *theta_f, double *u) {
    long n = p->size, height = p->height;
    num *load = w->columns + n * height;
    affine_sum(load, height, p->vectors, theta_f, p->loads);
    for (long j = 0; j < n; j++) {
        num *column = w->columns + j * height;
        long top = j / LANES;
        const num *terms = p->matrices + (j * height + top) * p->terms;
        affine_sum(column + top, height - top, terms, theta_a, p->terms);
        for (long v = top; v < height; v += RUN)
            EACH(i, RUN)
                if (i + 1 == lesser(RUN, height - v)) finish_vectors(w, height, j, v, i + 1);
        double pivot = *entry_at(column, j);
        if (!(pivot > 0 && pivot <= DBL_MAX)) return 0;
        num y = scaled(spread_entry(load, j), w->inverse[j].re = splat(1 / pivot));
        u[j * PARTS] = y.re[0];
        IF_COMPLEX(u[j * PARTS + 1] = y.im[0];)
        for (long v = top; v < height; v++) load[v] = minus_product(load[v], column[v], y);
    }

    int finite = 1;
    for (long i = n - 1; i >= 0; i--) {
        double re = u[i * PARTS] IF_COMPLEX(, im = u[i * PARTS + 1]);
        finite &= fabs(re) IF_COMPLEX(+fabs(im)) <= DBL_MAX;
        for (long k = 0; k < i; k++) {
            const double *entry = entry_at(w->columns + k * height, i);
            double inverse = w->inverse[k].re[0], a = inverse * entry[0];
            IF_COMPLEX(double b = inverse * entry[LANES]; u[2 * k + 1] -= a * im - b * re;)
            u[k * PARTS] -= a * re IF_COMPLEX(+b * im);
        }
    }
    return finite;
}
