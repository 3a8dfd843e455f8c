/* Solve one system by blocked LU with partial pivoting, with vectors running down its columns.
 * The load is one more column, so the multipliers are dropped after each panel. */

#define PANEL 4

typedef struct {
    long size, terms, loads, height; /* height: vectors in a column */
    num *matrices;                   /* [column][height][term] */
    num *vectors;                    /* [height][load] */
} pivoted_plan;

typedef struct {
    num *columns;     /* [size + 1][height] */
    num *multipliers; /* [PANEL][height], zero on and above the diagonal */
    num *inverse;
} pivoted_work;

/* The real part of entry i of a column; the imaginary part is LANES doubles further. */
INLINE double *entry_at(const num *column, unsigned long i) {
    return (double *)column + (COMPLEX ? i / LANES * 2 * LANES + i % LANES : i);
}

INLINE num spread_entry(const num *column, long i) {
    const double *x = entry_at(column, i);
    return (num){splat(x[0]) IF_COMPLEX(, splat(x[LANES]))};
}

INLINE void swap_entries(num *column, long i, long j) {
    double *a = entry_at(column, i), *b = entry_at(column, j);
    EACH(part, PARTS) {
        double kept = a[part * LANES];
        a[part * LANES] = b[part * LANES];
        b[part * LANES] = kept;
    }
}

static pivoted_plan pivoted_plan_layout(arena *a, long size, long terms, long loads) {
    long height = ceil_div(ceil_div(size, PANEL) * PANEL, LANES);
    pivoted_plan p = {size, terms, loads, height, NULL, NULL};
    p.matrices = take(a, size * height * terms, sizeof(num));
    p.vectors = take(a, height * loads, sizeof(num));
    return p;
}

static pivoted_work pivoted_work_layout(arena *a, const pivoted_plan *p) {
    pivoted_work w;
    w.columns = take(a, (p->size + 1) * p->height, sizeof(num));
    w.multipliers = take(a, PANEL * p->height, sizeof(num));
    w.inverse = take(a, p->size, sizeof(num));
    return w;
}

static void pivoted_pack(const pivoted_plan *p, const double *matrices, const double *vectors) {
    long n = p->size;
    for (long j = 0; j < n; j++)
        for (long q = 0; q < p->terms; q++)
            for (long i = 0; i < n; i++) {
                num *to = p->matrices + (j * p->height + i / LANES) * p->terms + q;
                const double *from = matrices + ((q * n + i) * n + j) * PARTS;
                EACH(part, PARTS) entry_at(to, i % LANES)[part * LANES] = from[part];
            }
    for (long q = 0; q < p->loads; q++)
        for (long i = 0; i < n; i++) {
            num *to = p->vectors + i / LANES * p->loads + q;
            EACH(part, PARTS) entry_at(to, i % LANES)[part * LANES] = *vectors++;
        }
}

static void affine_sum(num *sums, long count, const num *term, const double *theta, long terms) {
    for (long v = 0; v < count; v++) {
        num sum = ZERO;
        for (long q = 0; q < terms; q++) sum = plus_scaled(sum, *term++, splat(theta[q]));
        sums[v] = sum;
    }
}

/* The row, from k down, of the largest entry. */
INLINE long pivot_row(const num *column, long k, long height) {
    vec rows = lane_numbers() + (double)(k / LANES * LANES), best = {0}, where = splat(k);
    for (long v = k / LANES; v < height; v++, rows += LANES) {
        vec size = magnitude(column[v]);
        mask better = (size > best) & (rows >= (double)k);
        best = choose(better, size, best);
        where = choose(better, rows, where);
    }
    int lane = 0;
    EACH(l, LANES) lane = best[l] > best[lane] ? l : lane;
    return (long)where[lane];
}

/* Eliminate the panel that starts at column `first`. Returns 0 at a zero or infinite pivot. */
INLINE int factor_panel(const pivoted_plan *p, const pivoted_work *w, long first, long *pivots) {
    long height = p->height, top = first / LANES, end = lesser(first + PANEL, p->size);
    for (long b = 0; b < PANEL; b++) {
        long k = pivots[b] = first + b;
        num *column = w->columns + lesser(k, end) * height, *l = w->multipliers + b * height;
        if (k >= end) {
            for (long v = top; v < height; v++) l[v] = ZERO;
            continue;
        }
        long row = pivots[b] = pivot_row(column, k, height);
        num pivot = spread_entry(column, row);
        if (!(magnitude(pivot)[0] > 0 && magnitude(pivot)[0] <= DBL_MAX)) return 0;
        if (row != k) {
            for (long j = k; j < end; j++) swap_entries(w->columns + j * height, k, row);
            for (long j = 0; j < b; j++) swap_entries(w->multipliers + j * height, k, row);
        }
        num inverse = w->inverse[k] = reciprocal(pivot);
        vec rows = lane_numbers() + (double)(top * LANES);
        for (long v = top; v < height; v++, rows += LANES)
            l[v] = choose_num(rows > (double)k, times(column[v], inverse), ZERO);
        for (long j = k + 1; j < end; j++) {
            num *other = w->columns + j * height, u = spread_entry(other, k);
            for (long v = top; v < height; v++) other[v] = minus_product(other[v], l[v], u);
        }
    }
    return 1;
}

/* Apply the panel's eliminations to `count` (1 or 2) neighbouring columns. */
INLINE void update_columns(num *columns, int count, const num *l, long height, long first) {
    num u[2][PANEL];
    EACH(c, count) EACH(b, PANEL) {
        u[c][b] = spread_entry(columns + c * height, first + b);
        EACH(k, b)
            u[c][b] = minus_product(u[c][b], spread_entry(l + k * height, first + b), u[c][k]);
    }
    for (long v = first / LANES; v < height; v++) {
        num sum[2];
        EACH(c, count) sum[c] = columns[c * height + v];
        EACH(b, PANEL) {
            num multiplier = held(l[b * height + v]);
            EACH(c, count) sum[c] = minus_product(sum[c], multiplier, u[c][b]);
        }
        EACH(c, count) columns[c * height + v] = sum[c];
    }
}

/* Returns 0 if the matrix is singular or the solution is not finite. */
static int pivoted_solve(const pivoted_plan *p, const pivoted_work *w, const double *theta_a,
                         const double *theta_f, double *u) {
    long n = p->size, height = p->height;
    num *columns = w->columns, *load = columns + n * height;
    affine_sum(columns, n * height, p->matrices, theta_a, p->terms);
    affine_sum(load, height, p->vectors, theta_f, p->loads);

    for (long first = 0; first < n; first += PANEL) {
        long pivots[PANEL], j = lesser(first + PANEL, n);
        if (!factor_panel(p, w, first, pivots)) return 0;
        for (long b = 0; b < PANEL; b++)
            if (pivots[b] != first + b)
                for (long c = j; c <= n; c++)
                    swap_entries(columns + c * height, first + b, pivots[b]);
        if (!COMPLEX)
            for (; j < n; j += 2)
                update_columns(columns + j * height, 2, w->multipliers, height, first);
        for (; j <= n; j++) update_columns(columns + j * height, 1, w->multipliers, height, first);
    }

    mask finite = ~(mask){0};
    for (long k = n - 1; k >= 0; k--) {
        num x = times(spread_entry(load, k), w->inverse[k]);
        for (long v = ceil_div(k, LANES) - 1; v >= 0; v--)
            load[v] = minus_product(load[v], columns[k * height + v], x);
        finite &= is_finite(magnitude(x));
        u[k * PARTS] = x.re[0];
        IF_COMPLEX(u[k * PARTS + 1] = x.im[0];)
    }
    return finite[0] != 0;
}
