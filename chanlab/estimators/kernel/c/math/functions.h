/* Elementary functions of vectors, good to about single precision; and sums of arrays. */

static inline Vec v_scale(Vec a, float by) { return v_mul(a, v_all(by)); }
static inline Vec v_shift(Vec a, float by) { return v_add(a, v_all(by)); }
static inline Vec v_inverse(Vec a) { return v_div(v_all(1), a); }
static inline Vec v_abs(Vec a) { return v_max(a, v_scale(a, -1)); }

static inline Vec v_clamp(Vec a, float low, float high) {
    return v_min(v_max(a, v_all(low)), v_all(high));
}

/* first, first + 1, ... */
static inline Vec v_counting(int first) {
    static const float steps[LANES] = {0, 1, 2, 3, 4, 5, 6, 7};
    return v_shift(v_load(steps), (float)first);
}

/* The first `count` lanes of a, and then `rest`. */
static inline Vec v_first(Vec a, int count, float rest) {
    return v_if_less(v_counting(0), v_all((float)count), a, v_all(rest));
}

/* One step of Horner's rule. */
static inline Vec v_horner(Vec sum, Vec x, float term) { return v_plus(v_all(term), sum, x); }

static inline Vec v_exp(Vec x) {
    const Vec twos = v_scale(v_clamp(x, -80, 80), 1.44269504f);
    const Vec whole = v_round(twos);
    const Vec rest = v_sub(twos, whole);
    Vec sum = v_horner(v_all(1.33908634e-3f), rest, 9.67603192e-3f); /* 2^rest, after Chebyshev */
    sum = v_horner(sum, rest, 5.55035711e-2f);
    sum = v_horner(sum, rest, 2.40221075e-1f);
    sum = v_horner(sum, rest, 6.93147188e-1f);
    return v_mul(v_horner(sum, rest, 1), v_two_to(whole));
}

/* For x from 1e-37 to 1e37: log(m) is 2 atanh((m - 1) / (m + 1)). */
static inline Vec v_log(Vec x) {
    const Vec whole = v_exponent(v_scale(x, 1.41421356f));
    const Vec unit = v_two_to(whole);
    const Vec ratio = v_div(v_sub(x, unit), v_add(x, unit));
    const Vec square = v_mul(ratio, ratio);
    Vec sum = v_horner(v_all(2.0f / 7), square, 2.0f / 5);
    sum = v_horner(v_horner(sum, square, 2.0f / 3), square, 2);
    return v_plus(v_scale(whole, 0.693147181f), sum, ratio);
}

static inline Vec v_sigmoid(Vec x) { return v_inverse(v_shift(v_exp(v_scale(x, -1)), 1)); }
static inline Vec v_silu(Vec x) { return v_div(x, v_shift(v_exp(v_scale(x, -1)), 1)); }

/* exp(j radians): Taylor's series, after whole half turns are taken off in two steps. */
static inline Cvec c_phasor(Vec radians) {
    const Vec halves = v_round(v_scale(radians, (float)(1 / PI)));
    const Vec coarse = v_minus(radians, halves, v_all(3.140625f));
    const Vec x = v_minus(coarse, halves, v_all((float)(PI - 3.140625)));
    const Vec square = v_mul(x, x);
    Vec cosine = v_horner(v_all(1.0f / 479001600), square, -1.0f / 3628800);
    cosine = v_horner(v_horner(cosine, square, 1.0f / 40320), square, -1.0f / 720);
    cosine = v_horner(v_horner(cosine, square, 1.0f / 24), square, -1.0f / 2);
    Vec sine = v_horner(v_all(-1.0f / 39916800), square, 1.0f / 362880);
    sine = v_horner(v_horner(sine, square, -1.0f / 5040), square, 1.0f / 120);
    sine = v_horner(v_horner(sine, square, -1.0f / 6), square, 1);
    const Vec odd = v_minus(halves, v_round(v_scale(halves, 0.5f)), v_all(2));
    const Vec sign = v_minus(v_all(1), v_add(odd, odd), odd);
    return c_scale(c_of(v_horner(cosine, square, 1), v_mul(sine, x)), sign);
}

/* The arctangent is that of Abramowitz and Stegun, 4.4.49. */
static inline Vec c_angle(Cvec z) {
    const Vec zero = v_all(0);
    const Vec across = v_abs(z.re);
    const Vec up = v_abs(z.im);
    const Vec ratio = v_div(v_min(across, up), v_max(v_max(across, up), v_all(TINY)));
    const Vec square = v_mul(ratio, ratio);
    Vec sum = v_horner(v_all(0.0028662257f), square, -0.0161657367f);
    sum = v_horner(v_horner(sum, square, 0.0429096138f), square, -0.0752896400f);
    sum = v_horner(v_horner(sum, square, 0.1065626393f), square, -0.1420889944f);
    sum = v_horner(v_horner(sum, square, 0.1999355085f), square, -0.3333314528f);
    Vec angle = v_mul(v_horner(sum, square, 1), ratio);
    angle = v_if_less(across, up, v_sub(v_all((float)PI / 2), angle), angle);
    angle = v_if_less(z.re, zero, v_sub(v_all((float)PI), angle), angle);
    return v_if_less(z.im, zero, v_sub(zero, angle), angle);
}

static inline float v_largest(Vec a) {
    float lanes[LANES];
    v_store(lanes, a);
    float largest = lanes[0];
    for (int i = 1; i < LANES; i++) largest = at_least(largest, lanes[i]);
    return largest;
}

/* What follows reads on to the end of a vector, and ignores what it finds there. */

static inline float dot(const float *a, const float *b, int count) {
    Vec sum = v_all(0);
    int i = 0;
    for (; i + LANES <= count; i += LANES) sum = v_plus(sum, v_load(a + i), v_load(b + i));
    if (i < count) sum = v_add(sum, v_first(v_mul(v_load(a + i), v_load(b + i)), count - i, 0));
    return v_total(sum);
}

static inline float mean_of(const float *values, int count) {
    Vec sum = v_all(0);
    int i = 0;
    for (; i + LANES <= count; i += LANES) sum = v_add(sum, v_load(values + i));
    if (i < count) sum = v_add(sum, v_first(v_load(values + i), count - i, 0));
    return v_total(sum) / (float)count;
}

static inline float largest_of(const float *values, int count) {
    Vec largest = v_all(values[0]);
    int i = 0;
    for (; i + LANES <= count; i += LANES) largest = v_max(largest, v_load(values + i));
    if (i < count) largest = v_max(largest, v_first(v_load(values + i), count - i, values[0]));
    return v_largest(largest);
}

/* The mean of log(value + offset). */
static float mean_log(const float *values, int count, float offset) {
    Vec sum = v_all(0);
    for (int i = 0; i < count; i += LANES)
        sum = v_add(sum, v_first(v_log(v_shift(v_load(values + i), offset)), count - i, 0));
    return v_total(sum) / (float)count;
}

static inline void fill(float *values, int count, float value) {
    for (int i = 0; i < count; i += LANES) v_store(values + i, v_all(value));
}

/* sums += factor values. */
static inline void add_scaled(float *sums, const float *values, int count, float factor) {
    for (int i = 0; i < count; i += LANES)
        v_store(sums + i, v_plus(v_load(sums + i), v_load(values + i), v_all(factor)));
}
