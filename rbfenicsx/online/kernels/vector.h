/* Vectors of the host's width, and real or complex arithmetic on them. COMPLEX is 0 or 1. */

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "interface.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The checks of pivots and the round-off allowances need IEEE arithmetic."
#endif

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#endif

#ifndef REGISTERS
#if defined(__AVX512F__) || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif
#endif

#define PARTS (1 + COMPLEX)
#define INLINE static inline __attribute__((always_inline))
/* A loop of fixed length that is unrolled, so that the arrays it indexes live in registers. */
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef double unaligned_vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef long long mask __attribute__((vector_size(8 * LANES)));

#if COMPLEX
typedef struct { vec re, im; } num;
#define IF_COMPLEX(...) __VA_ARGS__
#else
typedef struct { vec re; } num;
#define IF_COMPLEX(...)
#endif

static const num ZERO;

INLINE long ceil_div(long a, long b) { return (a + b - 1) / b; }
INLINE long lesser(long a, long b) { return a < b ? a : b; }
INLINE long greater(long a, long b) { return a > b ? a : b; }

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }
INLINE vec absolute(vec a) { return (vec)((mask)a & 0x7fffffffffffffffLL); }
INLINE vec larger(vec a, vec b) { return choose(a > b, a, b); }
INLINE mask is_finite(vec a) { return absolute(a) <= DBL_MAX; }

INLINE vec lane_numbers(void) {
    vec numbers = {0};
    EACH(l, LANES) numbers[l] = l;
    return numbers;
}

INLINE int any(mask m) {
    long long found = 0;
    EACH(l, LANES) found |= m[l];
    return found != 0;
}

/* Entry `column` of consecutive samples, one a lane. Lanes past `live` repeat the last one. */
INLINE vec gather(const double *rows, long stride, long live, long column) {
    vec v = {0};
    EACH(l, LANES) v[l] = rows[lesser(l, live - 1) * stride + column];
    return v;
}

/* Load a number into registers. Left alone, GCC reloads it for each product it is part of. */
INLINE num held(num a) {
#if (LANES == 8 && defined(__AVX512F__)) || (LANES == 4 && defined(__AVX__))
    __asm__("" : "+v"(a.re) IF_COMPLEX(, "+v"(a.im)));
#endif
    return a;
}

INLINE num spread(const double *x) { return (num){splat(x[0]) IF_COMPLEX(, splat(x[1]))}; }
INLINE num conjugate(num a) { return (num){a.re IF_COMPLEX(, -a.im)}; }
INLINE num plus(num a, num b) { return (num){a.re + b.re IF_COMPLEX(, a.im + b.im)}; }
INLINE num scaled(num a, vec s) { return (num){a.re * s IF_COMPLEX(, a.im * s)}; }
INLINE vec magnitude(num a) { return absolute(a.re) IF_COMPLEX(+absolute(a.im)); }

INLINE num choose_num(mask m, num a, num b) {
    return (num){choose(m, a.re, b.re) IF_COMPLEX(, choose(m, a.im, b.im))};
}

INLINE num plus_scaled(num c, num a, vec s) {
    return (num){c.re + a.re * s IF_COMPLEX(, c.im + a.im * s)};
}

INLINE num times(num a, num b) {
    return (num){a.re * b.re IF_COMPLEX(-a.im * b.im, a.re * b.im + a.im * b.re)};
}

INLINE num minus_product(num c, num a, num b) {
    return (num){c.re - a.re * b.re IF_COMPLEX(+a.im * b.im, c.im - a.re * b.im - a.im * b.re)};
}

INLINE num reciprocal(num a) {
#if COMPLEX
    vec shrink = 1.0 / magnitude(a); /* keeps the squares in range */
    num b = scaled(a, shrink);
    return scaled(conjugate(b), shrink / (b.re * b.re + b.im * b.im));
#else
    return (num){1.0 / a.re};
#endif
}

/* One allocation cut into aligned pieces. A layout function runs twice: on an empty arena, to
 * measure it, and again after `reserve`. */
typedef struct { char *base; size_t used; } arena;

INLINE void *take(arena *a, size_t count, size_t each) {
    void *piece = a->base ? a->base + a->used : NULL;
    a->used += (count * each + 63) / 64 * 64;
    return piece;
}

INLINE int reserve(arena *a, int cleared) {
    void *base;
    if (posix_memalign(&base, 64, a->used + 64)) return 0;
    if (cleared) memset(base, 0, a->used);
    *a = (arena){base, 0};
    return 1;
}
