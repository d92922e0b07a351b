/* LANES Wiener solves at once, one in each lane: x = W (W K W + I)^-1 W y, for Toeplitz K.
 *
 * Cholesky's factor L is stored row by row, each from column 0 to the diagonal, which holds one
 * over its value. It is made in squares of two by two, whose sums stay in registers.
 */

static inline float *factor_row(float *factor, int row) {
    return factor + row * (row + 1) / 2 * PAIR;
}

/* An entry of W K W, at or below the diagonal. */
static inline Cvec weighted_lag(const float *lags, const float *weights, int i, int j) {
    return c_scale(c_load(lags + (i - j) * PAIR), v_all(weights[i] * weights[j]));
}

/* A pivot is at least 1, but for rounding. */
static inline Vec inverse_root(Vec pivot) {
    return v_inverse(v_sqrt(v_max(v_shift(pivot, 1), v_all(1))));
}

/* Columns j and j + 1 of rows i and i + 1, left of their diagonal. */
static inline void factor_square(float *factor, const float *lags, const float *weights, int i,
                                 int j) {
    float *upper = factor_row(factor, i);
    float *lower = factor_row(factor, i + 1);
    const float *left = factor_row(factor, j);
    const float *right = factor_row(factor, j + 1);
    Cvec a = weighted_lag(lags, weights, i, j);
    Cvec b = weighted_lag(lags, weights, i, j + 1);
    Cvec c = weighted_lag(lags, weights, i + 1, j);
    Cvec d = weighted_lag(lags, weights, i + 1, j + 1);
    const int at = j * PAIR;
    for (int k = 0; k < at; k += PAIR) {
        const Cvec in_upper = c_load(upper + k);
        const Cvec in_lower = c_load(lower + k);
        const Cvec in_left = c_load(left + k);
        a = c_minus_conj(a, in_upper, in_left);
        c = c_minus_conj(c, in_lower, in_left);
        const Cvec in_right = c_load(right + k);
        b = c_minus_conj(b, in_upper, in_right);
        d = c_minus_conj(d, in_lower, in_right);
    }
    a = c_scale(a, v_load(left + at));
    c = c_scale(c, v_load(left + at));
    b = c_scale(c_minus_conj(b, a, c_load(right + at)), v_load(right + at + PAIR));
    d = c_scale(c_minus_conj(d, c, c_load(right + at)), v_load(right + at + PAIR));
    c_store(upper + at, a);
    c_store(upper + at + PAIR, b);
    c_store(lower + at, c);
    c_store(lower + at + PAIR, d);
}

/* The square on the diagonal of rows i and i + 1, and the same two values of L^-1 W y. */
static inline void factor_diagonal(float *factor, const float *lags, const float *weights, int i,
                                   float *x) {
    float *upper = factor_row(factor, i);
    float *lower = factor_row(factor, i + 1);
    const int at = i * PAIR;
    Vec upper_pivot = weighted_lag(lags, weights, i, i).re;
    Vec lower_pivot = weighted_lag(lags, weights, i + 1, i + 1).re;
    Cvec between = weighted_lag(lags, weights, i + 1, i);
    Cvec upper_sum = c_all(0, 0);
    Cvec lower_sum = upper_sum;
    for (int k = 0; k < at; k += PAIR) {
        const Cvec in_upper = c_load(upper + k);
        const Cvec in_lower = c_load(lower + k);
        upper_pivot = v_sub(upper_pivot, c_power(in_upper));
        lower_pivot = v_sub(lower_pivot, c_power(in_lower));
        between = c_minus_conj(between, in_lower, in_upper);
        upper_sum = c_plus(upper_sum, in_upper, c_load(x + k));
        lower_sum = c_plus(lower_sum, in_lower, c_load(x + k));
    }
    const Vec upper_scale = inverse_root(upper_pivot);
    between = c_scale(between, upper_scale);
    const Vec lower_scale = inverse_root(v_sub(lower_pivot, c_power(between)));
    v_store(upper + at, upper_scale);
    c_store(lower + at, between);
    v_store(lower + at + PAIR, lower_scale);

    const Cvec first = c_scale(c_sub(c_load(x + at), upper_sum), upper_scale);
    lower_sum = c_plus(lower_sum, between, first);
    c_store(x + at, first);
    c_store(x + at + PAIR, c_scale(c_sub(c_load(x + at + PAIR), lower_sum), lower_scale));
}

/* `lags` is the first column of K, and `x` comes as W y. The caller applies the outer W.
 * `size` is even; a value that only fills it up has no weight. */
static void solve_in_lanes(const float *lags, const float *weights, int size, float *x,
                           Arena scratch) {
    float *factor = new_lanes(&scratch, size * (size + 1) / 2);
    for (int i = 0; i < size; i += 2) {
        for (int j = 0; j < i; j += 2) factor_square(factor, lags, weights, i, j);
        factor_diagonal(factor, lags, weights, i, x);
    }
    for (int i = size - 2; i >= 0; i -= 2) {
        const float *upper = factor_row(factor, i);
        const float *lower = factor_row(factor, i + 1);
        const int at = i * PAIR;
        const Cvec second = c_scale(c_load(x + at + PAIR), v_load(lower + at + PAIR));
        const Cvec rest = c_minus_conj(c_load(x + at), second, c_load(lower + at));
        const Cvec first = c_scale(rest, v_load(upper + at));
        c_store(x + at, first);
        c_store(x + at + PAIR, second);
        for (int k = 0; k < at; k += PAIR) {
            const Cvec left = c_minus_conj(c_load(x + k), second, c_load(lower + k));
            c_store(x + k, c_minus_conj(left, first, c_load(upper + k)));
        }
    }
}
