/* Complex numbers, and vectors of LANES of them. In memory, a vector is a PAIR: the real parts,
 * and then the imaginary ones. */

typedef struct {
    float re;
    float im;
} Complex;

typedef struct {
    Vec re;
    Vec im;
} Cvec;

static inline Complex complex_of(float re, float im) {
    const Complex z = {re, im};
    return z;
}

static inline float power_of(Complex z) { return z.re * z.re + z.im * z.im; }
static inline float angle_of(Complex z) { return atan2f(z.im, z.re); }

static inline Cvec c_of(Vec re, Vec im) {
    const Cvec z = {re, im};
    return z;
}

static inline Cvec c_all(float re, float im) { return c_of(v_all(re), v_all(im)); }
static inline Cvec c_load(const float *from) { return c_of(v_load(from), v_load(from + LANES)); }

static inline void c_store(float *to, Cvec z) {
    v_store(to, z.re);
    v_store(to + LANES, z.im);
}

static inline Cvec c_add(Cvec a, Cvec b) { return c_of(v_add(a.re, b.re), v_add(a.im, b.im)); }
static inline Cvec c_sub(Cvec a, Cvec b) { return c_of(v_sub(a.re, b.re), v_sub(a.im, b.im)); }
static inline Cvec c_scale(Cvec a, Vec by) { return c_of(v_mul(a.re, by), v_mul(a.im, by)); }
static inline Vec c_power(Cvec a) { return v_plus(v_mul(a.re, a.re), a.im, a.im); }
static inline Complex c_total(Cvec a) { return complex_of(v_total(a.re), v_total(a.im)); }

static inline Cvec c_mul(Cvec a, Cvec b) {
    return c_of(v_minus(v_mul(a.re, b.re), a.im, b.im), v_plus(v_mul(a.re, b.im), a.im, b.re));
}

/* sum + a b, for a real b. */
static inline Cvec c_plus_real(Cvec sum, Cvec a, Vec b) {
    return c_of(v_plus(sum.re, a.re, b), v_plus(sum.im, a.im, b));
}

/* sum + a b. */
static inline Cvec c_plus(Cvec sum, Cvec a, Cvec b) {
    return c_of(v_minus(v_plus(sum.re, a.re, b.re), a.im, b.im),
                v_plus(v_plus(sum.im, a.im, b.re), a.re, b.im));
}

/* sum + a conj(b). */
static inline Cvec c_plus_conj(Cvec sum, Cvec a, Cvec b) {
    return c_of(v_plus(v_plus(sum.re, a.re, b.re), a.im, b.im),
                v_minus(v_plus(sum.im, a.im, b.re), a.re, b.im));
}

/* sum - a conj(b). */
static inline Cvec c_minus_conj(Cvec sum, Cvec a, Cvec b) {
    return c_of(v_minus(v_minus(sum.re, a.re, b.re), a.im, b.im),
                v_plus(v_minus(sum.im, a.im, b.re), a.re, b.im));
}
