/* Rows of complex values, such as the pilots of each symbol and antenna.
 *
 * A row holds its real parts, and then its imaginary ones. After `length` values come zeros, so
 * that loops need not stop within a vector. Row `symbol * antennas + antenna` is that antenna's.
 */

typedef struct {
    float *data;
    int count;
    int length;
    int pitch; /* floats from a row's real parts to its imaginary ones */
} Rows;

static inline float *real_parts(Rows rows, int row) { return rows.data + 2 * row * rows.pitch; }

static inline Cvec row_load(Rows rows, int row, int i) {
    const float *re = real_parts(rows, row) + i;
    return c_of(v_load(re), v_load(re + rows.pitch));
}

static inline void row_store(Rows rows, int row, int i, Cvec z) {
    float *re = real_parts(rows, row) + i;
    v_store(re, z.re);
    v_store(re + rows.pitch, z.im);
}

static inline Complex row_value(Rows rows, int row, int i) {
    return complex_of(real_parts(rows, row)[i], real_parts(rows, row)[rows.pitch + i]);
}

static inline void row_set(Rows rows, int row, int i, Complex z) {
    real_parts(rows, row)[i] = z.re;
    real_parts(rows, row)[rows.pitch + i] = z.im;
}

static inline Rows new_rows(Arena *arena, int count, int length) {
    const int pitch = padded(length);
    float *data = (float *)take(arena, (size_t)(2 * count * pitch) * sizeof(float));
    for (int half = 0; half < 2 * count; half++) clear_padding(data + half * pitch, length);
    const Rows rows = {data, count, length, pitch};
    return rows;
}

static inline Rows some_rows(Rows rows, int first, int count) {
    const Rows some = {real_parts(rows, first), count, rows.length, rows.pitch};
    return some;
}

/* Restores the zeros after a loop has written other values there. */
static inline void trim_rows(Rows rows) {
    for (int row = 0; row < rows.count; row++) row_store(rows, row, rows.length, c_all(0, 0));
}

/* to = from times a real factor for each position. */
static void scale_rows(Rows from, const float *factors, Rows to) {
    for (int row = 0; row < from.count; row++)
        for (int i = 0; i < from.length; i += LANES)
            row_store(to, row, i, c_scale(row_load(from, row, i), v_load(factors + i)));
}

/* to = from times the single row `by`. */
static void multiply_rows(Rows from, Rows by, Rows to) {
    for (int row = 0; row < from.count; row++)
        for (int i = 0; i < from.length; i += LANES)
            row_store(to, row, i, c_mul(row_load(from, row, i), row_load(by, 0, i)));
}

/* A row of exp(j slope i). */
static Rows phase_ramp(Arena *arena, int length, float slope) {
    const Rows ramp = new_rows(arena, 1, length);
    for (int i = 0; i < length; i += LANES)
        row_store(ramp, 0, i, c_phasor(v_scale(v_counting(i), slope)));
    return ramp;
}

/* One row of `to` = the sum over k < terms of factors[k] times row first + k * step of `from`. */
static inline void combine_rows(Rows from, int first, int step, const Complex *factors, int terms,
                                Rows to, int row) {
    for (int i = 0; i < from.length; i += PAIR) {
        Cvec low = c_all(0, 0);
        Cvec high = low;
        for (int k = 0; k < terms; k++) {
            const Cvec factor = c_all(factors[k].re, factors[k].im);
            low = c_plus(low, row_load(from, first + k * step, i), factor);
            high = c_plus(high, row_load(from, first + k * step, i + LANES), factor);
        }
        row_store(to, row, i, low);
        row_store(to, row, i + LANES, high);
    }
}

/* The mean power over the rows, [position]. */
static void mean_powers(Rows rows, float *powers) {
    for (int i = 0; i < rows.length; i += LANES) {
        Vec sum = v_all(0);
        for (int row = 0; row < rows.count; row++)
            sum = v_add(sum, c_power(row_load(rows, row, i)));
        v_store(powers + i, v_scale(sum, 1 / (float)rows.count));
    }
}

static float mean_power(Rows rows) {
    Vec sum = v_all(0);
    for (int row = 0; row < rows.count; row++)
        for (int i = 0; i < rows.length; i += PAIR) {
            const Vec low = c_power(row_load(rows, row, i));
            sum = v_add(sum, v_add(low, c_power(row_load(rows, row, i + LANES))));
        }
    return v_total(sum) / (float)(rows.count * rows.length);
}

/* The sum of a[i + lag] conj(b[i]) weights[i] over all rows. Null weights are 1. */
static Complex correlate(Rows a, Rows b, int lag, const float *weights) {
    Cvec low = c_all(0, 0);
    Cvec high = low;
    for (int row = 0; row < a.count; row++)
        for (int i = 0; i < a.length - lag; i += PAIR) {
            Cvec first = row_load(b, row, i);
            Cvec second = row_load(b, row, i + LANES);
            if (weights) {
                first = c_scale(first, v_load(weights + i));
                second = c_scale(second, v_load(weights + i + LANES));
            }
            low = c_plus_conj(low, row_load(a, row, i + lag), first);
            high = c_plus_conj(high, row_load(a, row, i + lag + LANES), second);
        }
    return c_total(c_add(low, high));
}

/* Transforms and solves work on LANES rows at once, one in each lane. Such an array is
 * [position][PAIR], with room for whole squares of LANES positions. */
static inline float *new_lanes(Arena *arena, int length) {
    return (float *)take(arena, (size_t)(rounded_up(length, LANES) * PAIR) * sizeof(float));
}

/* The rows from `first` on. Lanes for which there is no row are zero. */
static void to_lanes(Rows rows, int first, float *lanes) {
    const int count = smaller(rows.count - first, LANES);
    float square[LANES * PAIR] = {0};
    for (int i = 0; i < rows.length; i += LANES, lanes += LANES * PAIR) {
        if (count == LANES) {
            transpose(real_parts(rows, first) + i, 2 * rows.pitch, lanes, PAIR);
            transpose(real_parts(rows, first) + rows.pitch + i, 2 * rows.pitch, lanes + LANES,
                      PAIR);
            continue;
        }
        for (int row = 0; row < count; row++)
            c_store(square + row * PAIR, row_load(rows, first + row, i));
        transpose(square, PAIR, lanes, PAIR);
        transpose(square + LANES, PAIR, lanes + LANES, PAIR);
    }
}

/* The inverse of to_lanes, for `length` positions from `start` on. It writes whole squares. */
static void from_lanes(const float *lanes, int length, Rows rows, int first, int start) {
    const int count = smaller(rows.count - first, LANES);
    float square[LANES * PAIR];
    for (int i = start; i < start + length; i += LANES, lanes += LANES * PAIR) {
        if (count == LANES) {
            transpose(lanes, PAIR, real_parts(rows, first) + i, 2 * rows.pitch);
            transpose(lanes + LANES, PAIR, real_parts(rows, first) + rows.pitch + i,
                      2 * rows.pitch);
            continue;
        }
        transpose(lanes, PAIR, square, PAIR);
        transpose(lanes + LANES, PAIR, square + LANES, PAIR);
        for (int row = 0; row < count; row++)
            row_store(rows, first + row, i, c_load(square + row * PAIR));
    }
}

/* sums[i] += factor times the sum of the lanes of values[i], which are [position][LANES]. */
static void add_lane_sums(const float *values, int length, float factor, float *sums) {
    float square[LANES * LANES];
    for (int i = 0; i < length; i += LANES) {
        transpose(values + i * LANES, LANES, square, LANES);
        Vec sum = v_load(square);
        for (int lane = 1; lane < LANES; lane++) sum = v_add(sum, v_load(square + lane * LANES));
        v_store(sums + i, v_plus(v_load(sums + i), sum, v_all(factor)));
    }
}
