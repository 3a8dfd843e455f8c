/* Send each sample to the cheapest method that solves it stably: Cholesky, then checked LU,
 * both across lanes, then partial pivoting. */

typedef struct {
    lane_plan lanes;
    pivoted_plan pivoted;
    int hermitian;
} solver;

void *solver_plan(long size, long terms, long loads, int hermitian, const void *matrices,
                  const void *vectors) {
    arena a = {0};
    for (;;) {
        solver *s = take(&a, 1, sizeof(solver));
        lane_plan lanes = lane_plan_layout(&a, size, terms, loads);
        pivoted_plan pivoted = pivoted_plan_layout(&a, size, terms, loads);
        if (s) {
            *s = (solver){lanes, pivoted, hermitian};
            lane_pack(&lanes, matrices, vectors);
            pivoted_pack(&pivoted, matrices, vectors);
            return s;
        }
        if (!reserve(&a, 1)) return NULL;
    }
}

/* Copy the solutions of the chosen lanes to their rows of u. */
static void scatter(const lane_plan *p, const lane_work *w, mask chosen, double *u) {
    long n = p->size;
    const num *x = w->x + p->pad;
    for (int l = 0; l < LANES; l++)
        if (chosen[l])
            for (long i = 0; i < n; i++)
                EACH(part, PARTS)
                    u[(l * n + i) * PARTS + part] = entry_at(x + i, l)[part * LANES];
}

long solver_run(const void *plan, long samples, const void *theta_a, long stride_a,
                const void *theta_f, long stride_f, void *u) {
    const solver *s = plan;
    const lane_plan *p = &s->lanes;
    /* A few samples leave lanes idle, and are quicker one by one. That holds less for small
     * systems, which pivoting slows most, and for Cholesky's method, which has half the work. */
    int small = p->size * PARTS <= 64;
    int use_cholesky = s->hermitian && samples > 1;
    int use_lu = samples > (small ? 1 : LANES / 2);
    arena a = {0};
    lane_work lanes;
    pivoted_work pivoted;
    for (;;) {
        pivoted = pivoted_work_layout(&a, &s->pivoted);
        lanes = lane_work_layout(&a, p);
        if (a.base) break;
        if (!reserve(&a, 0)) return -1;
    }

    long width = p->size * PARTS, repaired = 0;
    for (long first = 0; first < samples; first += LANES) {
        long live = lesser(LANES, samples - first);
        const double *block_a = (const double *)theta_a + first * stride_a;
        const double *block_f = (const double *)theta_f + first * stride_f;
        double *block_u = (double *)u + first * width;
        mask open = lane_numbers() < (double)live;
        if (use_cholesky || use_lu)
            lane_begin(p, &lanes, live, block_a, stride_a, block_f, stride_f);
        if (use_cholesky) {
            mask solved = open & lane_cholesky(p, &lanes);
            scatter(p, &lanes, solved, block_u);
            open &= ~solved;
        }
        if (use_lu && any(open)) {
            mask solved = open & lane_lu(p, &lanes);
            scatter(p, &lanes, solved, block_u);
            open &= ~solved;
        }
        for (long l = 0; l < live; l++) {
            if (!open[l]) continue;
            double *x = block_u + l * width;
            const double *row_a = block_a + l * stride_a, *row_f = block_f + l * stride_f;
            if (s->hermitian && !use_cholesky &&
                definite_solve(&s->pivoted, &pivoted, row_a, row_f, x))
                continue;
            repaired++;
            if (!pivoted_solve(&s->pivoted, &pivoted, row_a, row_f, x))
                for (long i = 0; i < width; i++) x[i] = NAN;
        }
    }
    free(a.base);
    return repaired;
}
