/* The transform from frequency to delay, x[b] = sum of x[k] exp(j 2 pi k b / size), on LANES rows.
 *
 * It works in place. Input k is put at `fft_input(fft, x, k)`, and the output is in order. Putting
 * it at -k gives the transform from delay to frequency.
 */

static inline float *fft_input(Fft fft, float *x, int k) {
    return x + fft.order[(unsigned)k & (unsigned)(fft.size - 1)] * PAIR;
}

static inline void fft_clear(Fft fft, float *x) {
    memset(x, 0, (size_t)(fft.size * PAIR) * sizeof(float));
}

/* Joins four transforms, whose values a to d are turned already. */
static inline void butterfly(float *x, int step, Cvec a, Cvec b, Cvec c, Cvec d) {
    const Cvec even_sum = c_add(a, b);
    const Cvec even_gap = c_sub(a, b);
    const Cvec odd_sum = c_add(c, d);
    const Cvec odd_gap = c_sub(c, d);
    c_store(x, c_add(even_sum, odd_sum));
    c_store(x + step, c_of(v_sub(even_gap.re, odd_gap.im), v_add(even_gap.im, odd_gap.re)));
    c_store(x + 2 * step, c_sub(even_sum, odd_sum));
    c_store(x + 3 * step, c_of(v_add(even_gap.re, odd_gap.im), v_sub(even_gap.im, odd_gap.re)));
}

/* `fft.size` is a power of two, and at least LANES. */
static void fft_run(Fft fft, float *x) {
    float *const end = x + fft.size * PAIR;
    const int first_length = fft.size & 0x5555 ? 4 : 2;
    for (float *at = x; at < end; at += 4 * PAIR) {
        const Cvec a = c_load(at);
        const Cvec b = c_load(at + PAIR);
        const Cvec c = c_load(at + 2 * PAIR);
        const Cvec d = c_load(at + 3 * PAIR);
        if (first_length == 4) {
            butterfly(at, PAIR, a, b, c, d);
        } else {
            c_store(at, c_add(a, b));
            c_store(at + PAIR, c_sub(a, b));
            c_store(at + 2 * PAIR, c_add(c, d));
            c_store(at + 3 * PAIR, c_sub(c, d));
        }
    }
    for (int length = first_length; length < fft.size; length *= 4) {
        const int step = length * PAIR;
        const int blocks = fft.size / (4 * length);
        for (int k = 0; k < length; k++) {
            const int root = 2 * k * blocks;
            const Cvec once = c_all(fft.roots[root], fft.roots[root + 1]);
            const Cvec twice = c_all(fft.roots[2 * root], fft.roots[2 * root + 1]);
            const Cvec thrice = c_all(fft.roots[3 * root], fft.roots[3 * root + 1]);
            for (int block = 0; block < blocks; block++) {
                float *at = x + k * PAIR + 4 * block * step;
                butterfly(at, step, c_load(at), c_mul(c_load(at + step), twice),
                          c_mul(c_load(at + 2 * step), once), c_mul(c_load(at + 3 * step), thrice));
            }
        }
    }
}

/* One real row to the delay domain. */
static Rows real_transform(Fft fft, const float *values, Arena *arena) {
    const Rows transform = new_rows(arena, 1, fft.size);
    Arena scratch = *arena;
    float *x = new_lanes(&scratch, fft.size);
    for (int k = 0; k < fft.size; k++) c_store(fft_input(fft, x, k), c_all(values[k], 0));
    fft_run(fft, x);
    for (int b = 0; b < fft.size; b++)
        row_set(transform, 0, b, complex_of(x[b * PAIR], x[b * PAIR + LANES]));
    return transform;
}

/* sums += the power of x, lane by lane. */
static inline void add_lane_powers(const float *x, int size, float *sums) {
    for (int b = 0; b < size; b++)
        v_store(sums + b * LANES, v_add(v_load(sums + b * LANES), c_power(c_load(x + b * PAIR))));
}

/* Transforms the values of one run, each times its factor, into x. */
static void transform_run(const Runs *runs, int run, const float *lanes, const float *factors,
                          float *x) {
    const Fft fft = runs->fft;
    const int length = runs->length;
    const int *places = runs->places ? runs->places + run * length : NULL;
    fft_clear(fft, x);
    for (int i = 0; i < length; i++) {
        float *input = fft_input(fft, x, places ? places[i] : i);
        const Cvec value = c_scale(c_load(lanes + i * PAIR), v_all(factors[i]));
        c_store(input, places ? c_add(c_load(input), value) : value); /* places may wrap around */
    }
    fft_run(fft, x);
}

/* A run's window, under which noise keeps its variance, times `weights`, [position], if any. */
static void window_of(const Runs *runs, int run, int tapered, const float *weights, float *window) {
    const float flat = 1 / sqrtf((float)runs->length);
    for (int i = 0; i < runs->length; i += LANES) {
        Vec factor = tapered ? v_load(runs->tapers + run * runs->length + i) : v_all(flat);
        if (weights) factor = v_mul(factor, v_load(weights + runs->starts[run] + i));
        v_store(window + i, factor);
    }
}

#define TAPERED 1
#define FLAT 0
#define POOLED 1
#define BY_RUN 0

/* Each row in the delay domain, [run][bin]. */
static Rows spectra_of(Rows rows, const Runs *runs, int tapered, const float *weights,
                       Arena *arena) {
    const int bins = runs->fft.size;
    const Rows spectra = new_rows(arena, rows.count, runs->count * bins);
    Arena scratch = *arena;
    float *lanes = new_lanes(&scratch, rows.length);
    float *x = new_lanes(&scratch, bins);
    float *window = new_floats(&scratch, runs->length);
    for (int first = 0; first < rows.count; first += LANES) {
        to_lanes(rows, first, lanes);
        for (int run = 0; run < runs->count; run++) {
            window_of(runs, run, tapered, weights, window);
            transform_run(runs, run, lanes + runs->starts[run] * PAIR, window, x);
            from_lanes(x, bins, spectra, first, run * bins);
        }
    }
    return spectra;
}

/* The mean power of those spectra over the rows: [run][bin], or [bin] if `pooled` over the runs. */
static float *periodogram_of(Rows rows, const Runs *runs, int tapered, const float *weights,
                             int pooled, Arena *arena) {
    const int bins = runs->fft.size;
    float *periodogram = new_zeros(arena, pooled ? bins : runs->count * bins);
    Arena scratch = *arena;
    float *lanes = new_lanes(&scratch, rows.length);
    float *x = new_lanes(&scratch, bins);
    float *window = new_floats(&scratch, runs->length);
    float *sums = new_zeros(&scratch, bins * LANES);
    for (int first = 0; first < rows.count; first += LANES) {
        to_lanes(rows, first, lanes);
        for (int run = 0; run < runs->count; run++) {
            window_of(runs, run, tapered, weights, window);
            transform_run(runs, run, lanes + runs->starts[run] * PAIR, window, x);
            add_lane_powers(x, bins, sums);
            if (pooled) continue;
            add_lane_sums(sums, bins, 1 / (float)rows.count, periodogram + run * bins);
            fill(sums, bins * LANES, 0);
        }
    }
    if (pooled) add_lane_sums(sums, bins, 1 / (float)(rows.count * runs->count), periodogram);
    return periodogram;
}
