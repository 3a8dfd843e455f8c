/* Solve LANES systems at once, one in each lane of a vector, without pivoting.
 *
 * The transposed matrix, with the load as one more row, is factored as W U (Crout: W is lower
 * triangular, U unit upper triangular) in square register tiles, one panel of columns after
 * another. A tile is summed from its affine terms just before it is eliminated. The last row of
 * W is then the forward-substituted load. For a Hermitian matrix U is a scaled Wᴴ, which is
 * Cholesky's method without square roots.
 *
 * Sizes are padded to whole tiles at the front, where padding costs least: unknown i has the
 * index pad + i, and the load has the last index.
 */

#define TILE ((REGISTERS == 32 ? 4 : 3) - COMPLEX)
#define REFINEMENTS 2

typedef struct {
    long size, terms, loads, tiles, pad;
    double *matrices; /* [panel][row tile][term][TILE][TILE][PARTS] */
    double *vectors;  /* [unknown][load][PARTS] */
} lane_plan;

typedef struct {
    vec *theta_a, *theta_f;
    num *lower;  /* W as [row tile][column][TILE] */
    num *upper;  /* U as [panel][row][TILE] */
    num *matrix; /* the tiles before elimination, to check the solution against */
    num *inverse, *load, *x, *correction;
} lane_work;

typedef num tile[TILE][TILE];
#define EACH_ENTRY(i, j) EACH(i, TILE) EACH(j, TILE)

INLINE long strip_start(long strip) { return strip * (strip + 1) / 2 * TILE * TILE; }

static lane_plan lane_plan_layout(arena *a, long size, long terms, long loads) {
    long tiles = ceil_div(size + 1, TILE), padded = tiles * TILE;
    lane_plan p = {size, terms, loads, tiles, padded - size - 1, NULL, NULL};
    p.matrices = take(a, padded * padded * terms * PARTS, sizeof(double));
    p.vectors = take(a, size * loads * PARTS, sizeof(double));
    return p;
}

static lane_work lane_work_layout(arena *a, const lane_plan *p) {
    long padded = p->tiles * TILE;
    lane_work w;
    w.theta_a = take(a, p->terms, sizeof(vec));
    w.theta_f = take(a, p->loads, sizeof(vec));
    w.inverse = take(a, padded, sizeof(num));
    w.load = take(a, padded, sizeof(num));
    w.x = take(a, padded, sizeof(num));
    w.correction = take(a, padded, sizeof(num));
    w.lower = take(a, strip_start(p->tiles), sizeof(num));
    w.upper = take(a, strip_start(p->tiles), sizeof(num));
    w.matrix = take(a, padded * padded, sizeof(num));
    return w;
}

static void lane_pack(const lane_plan *p, const double *matrices, const double *vectors) {
    long n = p->size;
    for (long q = 0; q < p->terms; q++)
        for (long j = p->pad; j < p->pad + n; j++)
            for (long i = p->pad; i < p->pad + n; i++, matrices += PARTS) {
                long block = (j / TILE * p->tiles + i / TILE) * p->terms + q;
                long entry = (block * TILE + i % TILE) * TILE + j % TILE;
                memcpy(p->matrices + entry * PARTS, matrices, PARTS * sizeof(double));
            }
    for (long q = 0; q < p->loads; q++)
        for (long i = 0; i < n; i++, vectors += PARTS)
            memcpy(p->vectors + (i * p->loads + q) * PARTS, vectors, PARTS * sizeof(double));
}

static void lane_begin(const lane_plan *p, const lane_work *w, long live, const double *theta_a,
                       long stride_a, const double *theta_f, long stride_f) {
    for (long q = 0; q < p->terms; q++) w->theta_a[q] = gather(theta_a, stride_a, live, q);
    for (long q = 0; q < p->loads; q++) w->theta_f[q] = gather(theta_f, stride_f, live, q);
    for (long i = 0; i < p->tiles * TILE; i++) w->load[i] = ZERO;
    for (long q = 0; q < p->loads; q++)
        for (long i = 0; i < p->size; i++) {
            num term = spread(p->vectors + (i * p->loads + q) * PARTS);
            w->load[p->pad + i] = plus_scaled(w->load[p->pad + i], term, w->theta_f[q]);
        }
}

/* Sum a tile from its terms and subtract what the earlier columns contribute to it. */
INLINE void reduced_tile(tile t, const lane_plan *p, const lane_work *w, long row, long panel,
                         const num *upper, int keep, int triangle) {
    long block = panel * p->tiles + row;
    const double *term = p->matrices + block * p->terms * TILE * TILE * PARTS;
    EACH_ENTRY(i, j) t[i][j] = ZERO;
    for (long q = 0; q < p->terms; q++, term += TILE * TILE * PARTS) {
        vec theta = w->theta_a[q];
        EACH_ENTRY(i, j) if (!triangle || j <= i)
            t[i][j] = plus_scaled(t[i][j], spread(term + (i * TILE + j) * PARTS), theta);
    }
    if (keep) EACH_ENTRY(i, j) w->matrix[(block * TILE + i) * TILE + j] = t[i][j];
    if (row == p->tiles - 1)
        EACH(j, TILE) t[TILE - 1][j] = plus(t[TILE - 1][j], w->load[panel * TILE + j]);

    const num *lower = w->lower + strip_start(row);
    long end = lesser(row, panel) * TILE * TILE;
    for (long k = p->pad * TILE; k < end; k += TILE) {
        num b[TILE];
        EACH(j, TILE) b[j] = held(upper[k + j]);
        EACH(i, TILE) {
            num a = held(lower[k + i]);
            EACH(j, TILE) if (!triangle || j <= i) t[i][j] = minus_product(t[i][j], a, b[j]);
        }
    }
}

/* Fill the rows of U above the diagonal tile of a panel. */
INLINE void upper_panel(const lane_plan *p, const lane_work *w, long panel, num *upper,
                        int hermitian) {
    if (hermitian) {
        const num *lower = w->lower + strip_start(panel);
        for (long k = p->pad; k < panel * TILE; k++) {
            vec inverse = w->inverse[k].re;
            EACH(j, TILE) upper[k * TILE + j] = scaled(conjugate(lower[k * TILE + j]), inverse);
        }
        return;
    }
    for (long row = 0; row < panel; row++) {
        tile t;
        reduced_tile(t, p, w, row, panel, upper, 1, 0);
        const num *diagonal = w->lower + strip_start(row) + row * TILE * TILE;
        EACH_ENTRY(i, j) {
            EACH(k, i) t[i][j] = minus_product(t[i][j], diagonal[k * TILE + i], t[k][j]);
            t[i][j] = times(t[i][j], w->inverse[row * TILE + i]);
            upper[(row * TILE + i) * TILE + j] = t[i][j];
        }
    }
}

/* Returns the lanes whose pivots were all usable: not zero or, if `hermitian`, positive. It
 * stops as soon as there are none. */
INLINE mask factor(const lane_plan *plan, const lane_work *work, int hermitian) {
    /* Local copies, which the compiler knows that no store can change. */
    const lane_plan p = *plan;
    const lane_work w = *work;
    mask usable = ~(mask){0};
    for (long panel = 0; panel < p.tiles; panel++) {
        num *upper = w.upper + (hermitian ? 0 : strip_start(panel));
        long corner = panel * TILE * TILE;
        upper_panel(&p, &w, panel, upper, hermitian);

        tile t;
        reduced_tile(t, &p, &w, panel, panel, upper, !hermitian, hermitian);
        EACH(k, TILE) {
            long index = panel * TILE + k;
            num inverse = ZERO;
            if (index >= p.pad && index < p.pad + p.size) {
                if (hermitian) inverse.re = 1.0 / t[k][k].re;
                else inverse = reciprocal(t[k][k]);
                usable &= hermitian ? (mask)(inverse.re > 0) : is_finite(magnitude(inverse));
            }
            w.inverse[index] = inverse;
            EACH(j, TILE) if (j > k) {
                num u = hermitian ? scaled(conjugate(t[j][k]), inverse.re)
                                  : times(t[k][j], inverse);
                upper[corner + k * TILE + j] = u;
                EACH(i, TILE) if (hermitian ? i >= j : i > k)
                    t[i][j] = minus_product(t[i][j], t[i][k], u);
            }
            EACH(i, TILE) if (i > k) w.lower[strip_start(panel) + corner + k * TILE + i] = t[i][k];
        }

        for (long row = panel + 1; row < p.tiles; row++) {
            reduced_tile(t, &p, &w, row, panel, upper, !hermitian, 0);
            num *lower = w.lower + strip_start(row) + corner;
            EACH_ENTRY(j, i) {
                EACH(k, j) t[i][j] = minus_product(t[i][j], t[i][k], upper[corner + k * TILE + j]);
                lower[j * TILE + i] = t[i][j];
            }
        }
        if (!any(usable)) break;
    }
    return usable;
}

/* Overwrite y by the solution of xᵀ W = yᵀ. */
static void substitute_back(const lane_plan *p, const lane_work *w, num *y) {
    long pad = p->pad;
    y[pad + p->size] = ZERO;
    for (long row = p->tiles - 1; row >= 0; row--) {
        const num *lower = w->lower + strip_start(row), *diagonal = lower + row * TILE * TILE;
        num x[TILE];
        EACH(back, TILE) {
            int j = TILE - 1 - back;
            x[j] = y[row * TILE + j];
            EACH(i, TILE) if (i > j) x[j] = minus_product(x[j], diagonal[j * TILE + i], x[i]);
            y[row * TILE + j] = x[j] = times(x[j], w->inverse[row * TILE + j]);
        }
        for (long k = row * TILE - 1; k >= pad; k--) {
            num sum = y[k];
            EACH(i, TILE) sum = minus_product(sum, lower[k * TILE + TILE - 1 - i], x[TILE - 1 - i]);
            y[k] = sum;
        }
    }
}

/* Overwrite y by the solution of zᵀ U = yᵀ. */
static void substitute_forward(const lane_plan *p, const lane_work *w, num *y) {
    for (long panel = 0; panel < p->tiles; panel++) {
        const num *upper = w->upper + strip_start(panel), *diagonal = upper + panel * TILE * TILE;
        num z[TILE];
        EACH(j, TILE) z[j] = y[panel * TILE + j];
        for (long k = p->pad; k < panel * TILE; k++)
            EACH(j, TILE) z[j] = minus_product(z[j], y[k], upper[k * TILE + j]);
        EACH(j, TILE) {
            EACH(k, j) z[j] = minus_product(z[j], z[k], diagonal[k * TILE + j]);
            y[panel * TILE + j] = z[j];
        }
    }
}

/* Finish the solve from the last row of W. Returns the lanes whose solution is finite. */
static mask solution(const lane_plan *p, const lane_work *w) {
    const num *last = w->lower + strip_start(p->tiles - 1) + TILE - 1;
    for (long k = 0; k < p->pad + p->size; k++) w->x[k] = last[k * TILE];
    substitute_back(p, w, w->x);
    mask finite = ~(mask){0};
    for (long k = p->pad; k < p->pad + p->size; k++) finite &= is_finite(magnitude(w->x[k]));
    return finite;
}

/* Leave r = f − A x in `correction`, and return the lanes where
 * ‖r‖∞ ≤ (N + 2) ε/2 ‖|A||x| + |f|‖∞.
 * By Rigal and Gaches that bounds the backward error, whatever the pivots and the growth were. */
static mask backward_stable(const lane_plan *p, const lane_work *w) {
    const num *entry = w->matrix;
    vec error = {0}, scale = {0};
    mask finite = ~(mask){0};
    for (long panel = 0; panel < p->tiles; panel++) {
        num r[TILE];
        vec size[TILE];
        EACH(j, TILE) r[j] = w->load[panel * TILE + j], size[j] = magnitude(r[j]);
        for (long i = 0; i < p->tiles * TILE; i++, entry += TILE) {
            num x = w->x[i];
            vec x_size = magnitude(x);
            EACH(j, TILE) {
                r[j] = minus_product(r[j], entry[j], x);
                size[j] += magnitude(entry[j]) * x_size;
            }
        }
        EACH(j, TILE) {
            w->correction[panel * TILE + j] = r[j];
            error = larger(error, magnitude(r[j]));
            scale = larger(scale, size[j]);
            finite &= is_finite(size[j]);
        }
    }
    return finite & (error <= (p->size + 2) * (DBL_EPSILON / 2) * scale);
}

/* These two leave the solutions in x and return the lanes that can be trusted. */

static mask lane_cholesky(const lane_plan *p, const lane_work *w) {
    mask definite = factor(p, w, 1);
    return any(definite) ? definite & solution(p, w) : definite;
}

static mask lane_lu(const lane_plan *p, const lane_work *w) {
    mask finite = factor(p, w, 0);
    if (!any(finite)) return finite;
    finite &= solution(p, w);
    /* Iterative refinement repairs moderate growth for far less than a pivoted solve costs. */
    for (int round = 0;; round++) {
        mask stable = finite & backward_stable(p, w);
        if (round == REFINEMENTS || !any(finite & ~stable)) return stable;
        substitute_forward(p, w, w->correction);
        substitute_back(p, w, w->correction);
        for (long k = p->pad; k < p->pad + p->size; k++)
            w->x[k] = choose_num(stable, w->x[k], plus(w->x[k], w->correction[k]));
    }
}
