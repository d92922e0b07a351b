/* The functions of vector_plain.h, with AVX2 and FMA. */

typedef __m256 Vec;

static inline Vec v_all(float value) { return _mm256_set1_ps(value); }
static inline Vec v_load(const float *from) { return _mm256_loadu_ps(from); }
static inline void v_store(float *to, Vec a) { _mm256_storeu_ps(to, a); }

static inline Vec v_add(Vec a, Vec b) { return _mm256_add_ps(a, b); }
static inline Vec v_sub(Vec a, Vec b) { return _mm256_sub_ps(a, b); }
static inline Vec v_mul(Vec a, Vec b) { return _mm256_mul_ps(a, b); }
static inline Vec v_div(Vec a, Vec b) { return _mm256_div_ps(a, b); }
static inline Vec v_min(Vec a, Vec b) { return _mm256_min_ps(a, b); }
static inline Vec v_max(Vec a, Vec b) { return _mm256_max_ps(a, b); }
static inline Vec v_sqrt(Vec a) { return _mm256_sqrt_ps(a); }
static inline Vec v_round(Vec a) { return _mm256_round_ps(a, _MM_FROUND_NINT | _MM_FROUND_NO_EXC); }
static inline Vec v_plus(Vec sum, Vec a, Vec b) { return _mm256_fmadd_ps(a, b, sum); }
static inline Vec v_minus(Vec sum, Vec a, Vec b) { return _mm256_fnmadd_ps(a, b, sum); }

static inline Vec v_if_less(Vec a, Vec b, Vec yes, Vec no) {
    return _mm256_blendv_ps(no, yes, _mm256_cmp_ps(a, b, _CMP_LT_OQ));
}

static inline Vec v_pick(const float *from, const int *places) {
    __m256i indices;
    memcpy(&indices, places, sizeof indices);
    return _mm256_permutevar8x32_ps(v_load(from), indices);
}

/* Single loads, since the gather instruction is slow on many processors. */
static inline Vec v_gather(const float *from, const int *places, int step) {
    return _mm256_setr_ps(from[step * places[0]], from[step * places[1]], from[step * places[2]],
                          from[step * places[3]], from[step * places[4]], from[step * places[5]],
                          from[step * places[6]], from[step * places[7]]);
}

static inline Vec v_two_to(Vec n) {
    const __m256i bits = _mm256_castps_si256(v_add(n, v_all(8388608.0f + 127)));
    return _mm256_castsi256_ps(_mm256_slli_epi32(bits, 23));
}

static inline Vec v_exponent(Vec a) {
    return v_sub(_mm256_cvtepi32_ps(_mm256_srli_epi32(_mm256_castps_si256(a), 23)), v_all(127));
}

static inline float v_total(Vec a) {
    __m128 sums = _mm_add_ps(_mm256_castps256_ps128(a), _mm256_extractf128_ps(a, 1));
    sums = _mm_add_ps(sums, _mm_movehl_ps(sums, sums));
    return _mm_cvtss_f32(_mm_add_ss(sums, _mm_movehdup_ps(sums)));
}

static inline Vec v_halves(const float *low, const float *high) {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(low)), _mm_loadu_ps(high), 1);
}

static inline void v_unzip(const float *pairs, Vec *re, Vec *im) {
    const Vec a = v_halves(pairs, pairs + 8);
    const Vec b = v_halves(pairs + 4, pairs + 12);
    *re = _mm256_shuffle_ps(a, b, 0x88);
    *im = _mm256_shuffle_ps(a, b, 0xdd);
}

static inline void v_zip(float *pairs, Vec re, Vec im) {
    const Vec low = _mm256_unpacklo_ps(re, im);
    const Vec high = _mm256_unpackhi_ps(re, im);
    v_store(pairs, _mm256_permute2f128_ps(low, high, 0x20));
    v_store(pairs + LANES, _mm256_permute2f128_ps(low, high, 0x31));
}

static inline void transpose(const float *from, int from_pitch, float *to, int to_pitch) {
    for (int half = 0; half < 2; half++, from += 4, to += 4 * to_pitch) {
        const Vec a = v_halves(from, from + 4 * from_pitch);
        const Vec b = v_halves(from + from_pitch, from + 5 * from_pitch);
        const Vec c = v_halves(from + 2 * from_pitch, from + 6 * from_pitch);
        const Vec d = v_halves(from + 3 * from_pitch, from + 7 * from_pitch);
        const Vec ab_low = _mm256_unpacklo_ps(a, b);
        const Vec ab_high = _mm256_unpackhi_ps(a, b);
        const Vec cd_low = _mm256_unpacklo_ps(c, d);
        const Vec cd_high = _mm256_unpackhi_ps(c, d);
        v_store(to, _mm256_shuffle_ps(ab_low, cd_low, 0x44));
        v_store(to + to_pitch, _mm256_shuffle_ps(ab_low, cd_low, 0xee));
        v_store(to + 2 * to_pitch, _mm256_shuffle_ps(ab_high, cd_high, 0x44));
        v_store(to + 3 * to_pitch, _mm256_shuffle_ps(ab_high, cd_high, 0xee));
    }
}

static inline __m128 two_pairs(const float *pairs, const int *places) {
    double both[2];
    memcpy(both, pairs + 2 * places[0], sizeof(double));
    memcpy(both + 1, pairs + 2 * places[1], sizeof(double));
    return _mm_castpd_ps(_mm_setr_pd(both[0], both[1]));
}

static inline void v_gather_pairs(const float *pairs, const int *places, Vec *re, Vec *im) {
    const Vec a = _mm256_setr_m128(two_pairs(pairs, places), two_pairs(pairs, places + 4));
    const Vec b = _mm256_setr_m128(two_pairs(pairs, places + 2), two_pairs(pairs, places + 6));
    *re = _mm256_shuffle_ps(a, b, 0x88);
    *im = _mm256_shuffle_ps(a, b, 0xdd);
}
