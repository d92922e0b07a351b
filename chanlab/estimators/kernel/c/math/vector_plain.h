/* Vectors of LANES floats in plain C, for any processor. Compilers vectorise these loops. */

typedef struct {
    float lane[LANES];
} Vec;

#define EACH_LANE(value)                                                                           \
    Vec result;                                                                                    \
    for (int i = 0; i < LANES; i++) result.lane[i] = (value);                                      \
    return result

static inline Vec v_all(float value) { EACH_LANE(value); }
static inline Vec v_load(const float *from) { EACH_LANE(from[i]); }
static inline void v_store(float *to, Vec a) { memcpy(to, a.lane, sizeof a.lane); }

static inline Vec v_add(Vec a, Vec b) { EACH_LANE(a.lane[i] + b.lane[i]); }
static inline Vec v_sub(Vec a, Vec b) { EACH_LANE(a.lane[i] - b.lane[i]); }
static inline Vec v_mul(Vec a, Vec b) { EACH_LANE(a.lane[i] * b.lane[i]); }
static inline Vec v_div(Vec a, Vec b) { EACH_LANE(a.lane[i] / b.lane[i]); }
static inline Vec v_min(Vec a, Vec b) { EACH_LANE(at_most(a.lane[i], b.lane[i])); }
static inline Vec v_max(Vec a, Vec b) { EACH_LANE(at_least(a.lane[i], b.lane[i])); }
static inline Vec v_sqrt(Vec a) { EACH_LANE(sqrtf(a.lane[i])); }
static inline Vec v_round(Vec a) { EACH_LANE(rintf(a.lane[i])); }

/* sum + a b, and sum - a b. */
static inline Vec v_plus(Vec sum, Vec a, Vec b) { EACH_LANE(sum.lane[i] + a.lane[i] * b.lane[i]); }
static inline Vec v_minus(Vec sum, Vec a, Vec b) { EACH_LANE(sum.lane[i] - a.lane[i] * b.lane[i]); }

/* a < b ? yes : no */
static inline Vec v_if_less(Vec a, Vec b, Vec yes, Vec no) {
    EACH_LANE(a.lane[i] < b.lane[i] ? yes.lane[i] : no.lane[i]);
}

/* from[places[i]], for places below LANES. */
static inline Vec v_pick(const float *from, const int *places) { EACH_LANE(from[places[i]]); }

/* from[step * places[i]], for any places. */
static inline Vec v_gather(const float *from, const int *places, int step) {
    EACH_LANE(from[step * places[i]]);
}

/* 2^n, for whole numbers from -126 to 127. Adding 2^23 puts n into the lowest bits. */
static inline Vec v_two_to(Vec n) {
    uint32_t bits[LANES];
    n = v_add(n, v_all(8388608.0f + 127));
    memcpy(bits, &n, sizeof bits);
    for (int i = 0; i < LANES; i++) bits[i] <<= 23;
    memcpy(&n, bits, sizeof bits);
    return n;
}

/* floor(log2(a)), for positive a. */
static inline Vec v_exponent(Vec a) {
    uint32_t bits[LANES];
    memcpy(bits, &a, sizeof bits);
    EACH_LANE((float)((int)(bits[i] >> 23) - 127));
}

static inline float v_total(Vec a) {
    const float *x = a.lane;
    return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]));
}

/* LANES complex values, from and to pairs of floats. */
static inline void v_unzip(const float *pairs, Vec *re, Vec *im) {
    for (int i = 0; i < LANES; i++) {
        re->lane[i] = pairs[2 * i];
        im->lane[i] = pairs[2 * i + 1];
    }
}

static inline void v_zip(float *pairs, Vec re, Vec im) {
    for (int i = 0; i < LANES; i++) {
        pairs[2 * i] = re.lane[i];
        pairs[2 * i + 1] = im.lane[i];
    }
}

/* A square of LANES rows, which lie `pitch` floats apart. */
static inline void transpose(const float *from, int from_pitch, float *to, int to_pitch) {
    for (int row = 0; row < LANES; row++)
        for (int i = 0; i < LANES; i++) to[row * to_pitch + i] = from[i * from_pitch + row];
}

/* The complex values at any places, from pairs of floats. */
static inline void v_gather_pairs(const float *pairs, const int *places, Vec *re, Vec *im) {
    *re = v_gather(pairs, places, 2);
    *im = v_gather(pairs + 1, places, 2);
}
