/* How well a delay spectrum explains one run of values, each with its own noise.
 *
 * With the steering matrix A, the spectrum s and W = diag(weights), which are one over the noise's
 * deviation, the values y have the covariance C, and
 *
 *     C^-1 = W (W A diag(s) A^H W + I)^-1 W = (X W)^H (X W)
 *
 * where X is the inverse of Cholesky's factor. Everything is taken from X as sums of squares, which
 * single precision can hold where the entries of C^-1 would cancel.
 */

/* The sums to which `whiten` adds, and the rows that it writes. */
typedef struct {
    Rows solved;    /* C^-1 y, [row][position], in the run's own stretch */
    Rows bins;      /* A^H C^-1 y, [row][run][bin] */
    float *by_cell; /* the diagonal of C^-1, [position] */
    float *by_bin;  /* the diagonal of A^H C^-1 A, summed over the runs, [bin] */
} Whitened;

/* Elimination turns [covariance | W y | I] into [U | X W y | X], a few rows at a time.
 * A panel is LANES columns of that, as [row][PAIR]. */
typedef struct {
    float *data;
    int size;     /* rows: a multiple of LANES */
    int values;   /* the first panel of W y */
    int identity; /* and of I */
} Tableau;

static inline float *entry_at(Tableau t, int row, int column) {
    return t.data + ((column / LANES) * t.size + row) * PAIR + column % LANES;
}

static inline float *panel_at(Tableau t, int panel) { return t.data + panel * t.size * PAIR; }
static inline Cvec c_spread(const float *entry) { return c_all(entry[0], entry[LANES]); }

/* For n < 4: target row n -= the sum over rows k of panel[k] conj(factors[k][n]). */
static inline void subtract_rows(const float *panel, const float *factors, int first, int stop,
                                 Cvec target[4]) {
    Cvec a = target[0];
    Cvec b = target[1];
    Cvec c = target[2];
    Cvec d = target[3];
    for (int k = first * PAIR; k < stop * PAIR; k += PAIR) {
        const Cvec row = c_load(panel + k);
        a = c_minus_conj(a, row, c_spread(factors + k));
        b = c_minus_conj(b, row, c_spread(factors + k + 1));
        c = c_minus_conj(c, row, c_spread(factors + k + 2));
        d = c_minus_conj(d, row, c_spread(factors + k + 3));
    }
    target[0] = a;
    target[1] = b;
    target[2] = c;
    target[3] = d;
}

/* Rows `top` to `top + 3`. The first panel holds their diagonal, and so gives the pivots. */
static void eliminate_rows(Tableau t, int top) {
    const int diagonal = top / LANES;
    const float *factors = entry_at(t, 0, top);
    float scales[4] = {0};
    for (int p = diagonal; p <= t.identity + diagonal; p++) {
        float *panel = panel_at(t, p);
        float *own = panel + top * PAIR;
        Cvec rows[4] = {c_load(own), c_load(own + PAIR), c_load(own + 2 * PAIR),
                        c_load(own + 3 * PAIR)};
        subtract_rows(panel, factors, larger(p - t.identity, 0) * LANES, top, rows);
        for (int n = 0; n < 4; n++) {
            for (int k = 0; k < n; k++)
                rows[n] = c_minus_conj(rows[n], rows[k], c_spread(factors + (top + k) * PAIR + n));
            if (p == diagonal) { /* a pivot is at least 1, but for rounding */
                c_store(own + n * PAIR, rows[n]);
                scales[n] = 1 / sqrtf(at_least(factors[(top + n) * PAIR + n], 1));
            }
            rows[n] = c_scale(rows[n], v_all(scales[n]));
            c_store(own + n * PAIR, rows[n]);
        }
    }
}

/* Row i of the covariance at the LANES columns from j on, before the weights. */
static inline Cvec covariance_at(Rows lags, const int *places, int length, int i, int j) {
    if (!places) return row_load(lags, 0, j - i);
    int distances[LANES];
    for (int n = 0; n < LANES; n++) {
        const int distance = places[smaller(j + n, length - 1)] - places[smaller(i, length - 1)];
        distances[n] = larger(distance, 0) % lags.length;
    }
    return c_of(v_gather(lags.data, distances, 1), v_gather(lags.data + lags.pitch, distances, 1));
}

/* Rows past the run's length have no weight. What lies left of the diagonal is never used. */
static Tableau new_tableau(Rows values, const Runs *runs, int run, Rows lags, const float *weights,
                           Arena *arena) {
    const int length = runs->length;
    const int *places = runs->places ? runs->places + run * length : NULL;
    const int size = rounded_up(length, LANES);
    const int identity = (size + rounded_up(values.count, LANES)) / LANES;
    const Tableau t = {new_lanes(arena, (identity + size / LANES) * size), size, size / LANES,
                       identity};
    for (int j = 0; j < size; j += LANES) {
        float *covariance = panel_at(t, j / LANES);
        float *unit = panel_at(t, identity + j / LANES);
        const Vec across = v_load(weights + j);
        for (int i = 0; i < j + LANES; i++) {
            const Cvec entry = covariance_at(lags, places, length, i, j);
            c_store(covariance + i * PAIR, c_scale(entry, v_scale(across, weights[i])));
        }
        memset(unit + j * PAIR, 0, (size_t)((size - j) * PAIR) * sizeof(float));
        for (int n = 0; n < LANES; n++) {
            covariance[(j + n) * PAIR + n] += 1;
            unit[(j + n) * PAIR + n] = 1;
        }
    }
    values.data += runs->starts[run];
    values.length = length;
    for (int p = t.values; p < identity; p++) {
        float *panel = panel_at(t, p);
        to_lanes(values, (p - t.values) * LANES, panel);
        for (int i = 0; i < size; i++)
            c_store(panel + i * PAIR, c_scale(c_load(panel + i * PAIR), v_all(weights[i])));
    }
    return t;
}

/* C^-1 y = W X^H (X W y), and the diagonal of C^-1. */
static void solve_back(Tableau t, const float *weights, Rows solved, float *by_cell) {
    for (int j = 0; j < t.size; j += LANES) {
        const float *panel = panel_at(t, t.identity + j / LANES);
        const Vec weight = v_load(weights + j);
        for (int first = 0; first < solved.count; first += 4) {
            Cvec rows[4] = {c_all(0, 0), c_all(0, 0), c_all(0, 0), c_all(0, 0)};
            subtract_rows(panel, entry_at(t, 0, t.size + first), j, t.size, rows);
            for (int n = 0; n < smaller(solved.count - first, 4); n++) {
                const Cvec minus_conjugate = c_of(v_scale(rows[n].re, -1), rows[n].im);
                row_store(solved, first + n, j, c_scale(minus_conjugate, weight));
            }
        }
        Vec sum = v_all(0);
        for (int i = j; i < t.size; i++) sum = v_add(sum, c_power(c_load(panel + i * PAIR)));
        v_store(by_cell + j, v_mul(sum, v_mul(weight, weight)));
    }
}

/* The diagonal of A^H C^-1 A is the power of the rows of conj(X) W in the delay domain. */
static void add_by_bin(Tableau t, const Runs *runs, int run, const float *weights, float *by_bin,
                       Arena scratch) {
    const int bins = runs->fft.size;
    float *lanes = new_zeros(&scratch, t.size * PAIR);
    float *x = new_lanes(&scratch, bins);
    float *sums = new_zeros(&scratch, bins * LANES);
    for (int top = 0; top < t.size; top += LANES) {
        /* Swapping the real and the imaginary parts conjugates, up to a factor of j. */
        for (int j = 0; j <= top; j += LANES) {
            const float *square = entry_at(t, top, t.identity * LANES + j);
            transpose(square, PAIR, lanes + j * PAIR + LANES, PAIR);
            transpose(square + LANES, PAIR, lanes + j * PAIR, PAIR);
        }
        transform_run(runs, run, lanes, weights, x);
        add_lane_powers(x, bins, sums);
    }
    add_lane_sums(sums, bins, 1, by_bin);
}

static void whiten_run(Rows values, const Runs *runs, int run, Rows lags, const float *all_weights,
                       const Whitened *found, Arena scratch) {
    const int start = runs->starts[run];
    const int bins = runs->fft.size;
    float *weights = new_floats(&scratch, runs->length);
    memcpy(weights, all_weights + start, (size_t)runs->length * sizeof(float));
    const Tableau t = new_tableau(values, runs, run, lags, weights, &scratch);
    for (int top = 0; top < t.size; top += 4) eliminate_rows(t, top);

    const Rows solved = new_rows(&scratch, values.count, runs->length);
    float *by_cell = new_floats(&scratch, runs->length);
    solve_back(t, weights, solved, by_cell);
    add_by_bin(t, runs, run, weights, found->by_bin, scratch);

    /* A vector may reach past the border. The next run writes over that. */
    for (int i = runs->borders[run]; i < runs->borders[run + 1]; i += LANES) {
        v_store(found->by_cell + i, v_load(by_cell + i - start));
        for (int row = 0; row < values.count; row++)
            row_store(found->solved, row, i, row_load(solved, row, i - start));
    }
    float *lanes = new_lanes(&scratch, runs->length);
    float *x = new_lanes(&scratch, bins);
    fill(weights, runs->length, 1);
    for (int first = 0; first < values.count; first += LANES) {
        to_lanes(solved, first, lanes);
        transform_run(runs, run, lanes, weights, x);
        from_lanes(x, bins, found->bins, first, run * bins);
    }
}

/* All runs have this `spectrum`, [bin], and a white one of `loading` times its power. */
static Whitened whiten(Rows values, const Runs *runs, const float *spectrum, float loading,
                       const float *weights, Arena *arena) {
    const int bins = runs->fft.size;
    Whitened found;
    found.solved = new_rows(arena, values.count, values.length);
    found.bins = new_rows(arena, values.count, runs->count * bins);
    found.by_cell = new_floats(arena, values.length);
    found.by_bin = new_zeros(arena, bins);
    Arena scratch = *arena;
    new_zeros(&scratch, 1); /* a row that starts within a vector reads from before the first lag */
    const Rows lags = real_transform(runs->fft, spectrum, &scratch);
    lags.data[0] *= 1 + loading;
    for (int run = 0; run < runs->count; run++)
        whiten_run(values, runs, run, lags, weights, &found, scratch);
    return found;
}
