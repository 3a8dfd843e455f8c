/* The norm of (staircase factor) × w for a batch of vectors w, as a matrix product whose result
 * is squared and summed while it is still in registers.
 *
 * The factor is cut into strips of STRIP real rows, each stored column by column from its first
 * non-zero column. A strip multiplies a block of w that is two vectors wide. With complex
 * numbers a row of the factor takes two rows of the strip, and the two vectors are the real and
 * imaginary parts of the same samples, so the inner loop is the same.
 */

#define STRIP (REGISTERS == 32 ? 8 : 6)
#define BLOCK (2 * LANES / PARTS) /* samples in a block */
/* A factor above this size comes from far memory, so each strip then serves several blocks. */
#define NEAR_BYTES (1 << 20)
#define SHARED_BLOCKS 8
_Static_assert(LANES <= STRIP, "a vector may straddle only two columns of a strip");

typedef struct {
    long size, terms, loads, columns, strips, blocks;
    long *starts;
    double *entries, *weights;
} residual;

typedef struct {
    vec *w;        /* [block][column][2] */
    vec *theta;    /* [2][term]: −θ and |θ| */
    double *alone; /* [PARTS][column + LANES]: one sample's w */
    double *image; /* one sample's factor × w */
} residual_work;

static long strip_first_column(const double *factor, long rows, long columns, long strip) {
    long first = columns * PARTS, end = lesser(rows, (strip + 1) * STRIP / PARTS);
    for (long i = strip * STRIP / PARTS; i < end; i++) {
        long c = 0;
        while (c < first && factor[i * columns * PARTS + c] == 0) c++;
        first = c;
    }
    return first / PARTS;
}

void *residual_plan(long rows, long size, long terms, long loads, const void *factor,
                    const void *weights) {
    long columns = loads + size * terms, strips = ceil_div(rows * PARTS, STRIP), count = 0;
    for (long s = 0; s < strips; s++)
        count += STRIP * (columns - strip_first_column(factor, rows, columns, s));
    long blocks = count * sizeof(double) > NEAR_BYTES ? SHARED_BLOCKS : 1;
    residual p = {size, terms, loads, columns, strips, blocks, NULL, NULL, NULL};
    arena a = {0};
    for (;;) {
        take(&a, 1, sizeof(residual));
        p.starts = take(&a, strips, sizeof(long));
        p.weights = take(&a, columns, sizeof(double));
        p.entries = take(&a, count + STRIP * LANES, sizeof(double)); /* see sample_norm */
        if (a.base) break;
        if (!reserve(&a, 1)) return NULL;
    }
    for (long c = 0; c < columns; c++) p.weights[c] = ((const double *)weights)[c];
    double *to = p.entries;
    for (long s = 0; s < strips; s++) {
        p.starts[s] = strip_first_column(factor, rows, columns, s);
        long top = s * STRIP / PARTS, height = lesser(STRIP / PARTS, rows - top);
        for (long c = p.starts[s]; c < columns; c++, to += STRIP)
            for (long i = 0; i < height; i++)
                memcpy(to + i * PARTS, (const double *)factor + ((top + i) * columns + c) * PARTS,
                       PARTS * sizeof(double));
    }
    *(residual *)a.base = p;
    return a.base;
}

INLINE vec modulus(num a) {
#if COMPLEX
    vec scale = larger(magnitude(a), splat(DBL_MIN));
    num b = scaled(a, 1.0 / scale);
    vec root = b.re * b.re + b.im * b.im;
    EACH(l, LANES) root[l] = sqrt(root[l]);
    return scale * root;
#else
    return absolute(a.re);
#endif
}

/* Write w for up to LANES samples into every second vector (every pair, if complex) of a block.
 * Returns weights · |w|. */
static vec coefficients(const residual *p, vec *w, vec *theta, long live, const double *theta_a,
                        long stride_a, const double *theta_f, long stride_f, const double *u,
                        long stride_u) {
    long terms = p->terms;
    const double *weight = p->weights;
    vec floor = {0};
    for (long q = 0; q < p->loads; q++, w += 2) {
        w[0] = gather(theta_f, stride_f, live, q);
        IF_COMPLEX(w[1] = (vec){0};)
        floor += *weight++ * absolute(w[0]);
    }
    for (long q = 0; q < terms; q++) {
        theta[q] = -gather(theta_a, stride_a, live, q);
        theta[terms + q] = absolute(theta[q]);
    }
    for (long n = 0; n < p->size; n++) {
        num x = {gather(u, stride_u, live, n * PARTS)
                 IF_COMPLEX(, gather(u, stride_u, live, n * PARTS + 1))};
        vec sum = {0};
        for (long q = 0; q < terms; q++, w += 2) {
            *(num *)w = scaled(x, theta[q]);
            sum += *weight++ * theta[terms + q];
        }
        floor += sum * modulus(x);
    }
    return floor;
}

/* Add the squares of strip × block to the samples' sums. */
INLINE void add_squares(vec *sums, const double *strip, const vec *w, long columns) {
    vec t[STRIP][2];
    EACH(i, STRIP) t[i][0] = t[i][1] = (vec){0};
    _Pragma("GCC unroll 2") for (long c = 0; c < columns; c++, strip += STRIP, w += 2) {
        vec left = w[0], right = w[1];
        EACH(i, STRIP) t[i][0] += strip[i] * left, t[i][1] += strip[i] * right;
    }
#if COMPLEX
    EACH(i, STRIP / 2) {
        vec re = t[2 * i][0] - t[2 * i + 1][1], im = t[2 * i][1] + t[2 * i + 1][0];
        sums[0] += re * re + im * im;
    }
#else
    EACH(half, 2) EACH(i, STRIP) sums[half] += t[i][half] * t[i][half];
#endif
}

/* The norm for one sample of a block, with the lanes running along the strip. It is scaled, so
 * it also serves the samples whose squares overflow or underflow. */
static double sample_norm(const residual *p, const residual_work *work, const vec *block,
                          long sample) {
    long length = p->columns + LANES;
    EACH(part, PARTS) {
        const double *from = (const double *)block + part * LANES + sample;
        double *w = work->alone + part * length;
        for (long c = 0; c < p->columns; c++) w[c] = from[c * 2 * LANES];
        /* The loop below overruns each strip by under LANES columns, which meet these zeros. */
        EACH(l, LANES) w[p->columns + l] = 0;
    }
    const double *strip = p->entries;
    double largest = DBL_MIN;
    for (long s = 0; s < p->strips; s++) {
        const unaligned_vec *entries = (const unaligned_vec *)strip;
        vec t[PARTS][STRIP];
        EACH(part, PARTS) EACH(i, STRIP) t[part][i] = (vec){0};
        for (long c = p->starts[s]; c < p->columns; c += LANES, entries += STRIP)
            EACH(i, STRIP) EACH(part, PARTS) {
                /* STRIP vectors hold LANES columns, and each straddles two at most. */
                const double *w = work->alone + part * length + c + i * LANES / STRIP;
                int inside = STRIP - i * LANES % STRIP;
                vec x = splat(w[0]);
                if (inside < LANES) x = choose(lane_numbers() < (double)inside, x, splat(w[1]));
                t[part][i] += entries[i] * x;
            }
        double rows[PARTS][STRIP] = {{0}}, *image = work->image + s * STRIP;
        EACH(part, PARTS) EACH(i, STRIP) EACH(l, LANES)
            rows[part][(i * LANES + l) % STRIP] += t[part][i][l];
        EACH(i, STRIP) {
            image[i] = rows[0][i] IF_COMPLEX(+(i % 2 ? 1 : -1) * rows[1][i ^ 1]);
            largest = fabs(image[i]) > largest ? fabs(image[i]) : largest;
        }
        strip += (p->columns - p->starts[s]) * STRIP;
    }
    double shrink = 1 / largest, sum = 0;
    for (long s = 0; s < p->strips; s++) {
        const double *image = work->image + s * STRIP;
        double squares = 0;
        EACH(i, STRIP) squares += (shrink * image[i]) * (shrink * image[i]);
        sum += squares;
    }
    return largest * sqrt(sum);
}

long residual_run(const void *plan, long samples, const void *theta_a, long stride_a,
                  const void *theta_f, long stride_f, const void *u, long stride_u, void *norm,
                  void *floor) {
    const residual *p = plan;
    long group = lesser(p->blocks, ceil_div(samples, BLOCK)) * BLOCK, pitch = 2 * p->columns;
    arena a = {0};
    residual_work work;
    for (;;) {
        work.w = take(&a, group / BLOCK * pitch, sizeof(vec));
        work.theta = take(&a, 2 * p->terms, sizeof(vec));
        work.alone = take(&a, PARTS * (p->columns + LANES), sizeof(double));
        work.image = take(&a, p->strips * STRIP, sizeof(double));
        if (a.base) break;
        if (!reserve(&a, 0)) return -1;
    }

    for (long first = 0; first < samples; first += group) {
        long live = lesser(group, samples - first);
        /* One or two samples are quicker alone than in a block of mostly idle lanes. */
        long blocks = live > 2 ? ceil_div(live, BLOCK) : 0;
        vec sums[2 * SHARED_BLOCKS], floors[2 * SHARED_BLOCKS];
        for (long i = 0; i < greater(blocks * BLOCK, live); i += LANES) {
            long m = first + lesser(i, live - 1);
            sums[i / LANES] = (vec){0};
            floors[i / LANES] = coefficients(
                p, work.w + i / BLOCK * pitch + i % BLOCK / LANES, work.theta, samples - m,
                (const double *)theta_a + m * stride_a, stride_a,
                (const double *)theta_f + m * stride_f, stride_f,
                (const double *)u + m * stride_u, stride_u);
        }
        const double *strip = p->entries;
        for (long s = 0; s < p->strips; s++) {
            long start = p->starts[s], columns = p->columns - start;
            for (long b = 0; b < blocks; b++)
                add_squares(sums + b * BLOCK / LANES, strip, work.w + b * pitch + 2 * start,
                            columns);
            strip += columns * STRIP;
        }
        for (long i = 0; i < live; i++) {
            double sum = sums[i / LANES][i % LANES], least = floors[i / LANES][i % LANES];
            ((double *)floor)[first + i] = least;
            ((double *)norm)[first + i] =
                isnan(least)                     ? NAN
                : sum > 1e-280 && sum <= DBL_MAX ? sqrt(sum)
                : sample_norm(p, &work, work.w + i / BLOCK * pitch, i % BLOCK);
        }
    }
    free(a.base);
    return 0;
}
