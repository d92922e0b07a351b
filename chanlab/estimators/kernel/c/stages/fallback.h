/* What the pilots alone show: the estimate that the guard falls back on.
 *
 * A few steps of sparse Bayesian learning fit a delay spectrum to the aligned pilots y. With each
 * pilot's noise N, the estimate there is y - N C^-1 y. Linear interpolation fills the grid.
 */

#define LEARNING_STEPS 3
/* Noise is taken as at least this share of the power, so that single precision can invert C. */
#define FALLBACK_LOADING 1e-4f
/* The posterior variance leaves out that the spectrum was fitted to the same pilots. */
#define FITTING_LOSS 2.0f

static float *learn_spectrum(Rows values, const Runs *pieces, const float *weights, Arena *arena) {
    const int bins = pieces->fft.size;
    float *precisions = new_floats(arena, values.length);
    for (int i = 0; i < values.length; i += LANES)
        v_store(precisions + i, v_mul(v_load(weights + i), v_load(weights + i)));
    float precision = 0;
    for (int run = 0; run < pieces->count; run++)
        precision +=
            mean_of(precisions + pieces->starts[run], pieces->length) / (float)pieces->count;
    for (int i = 0; i < values.length; i += LANES)
        v_store(precisions + i, v_scale(v_load(precisions + i), 1 / precision));
    float *spectrum = periodogram_of(values, pieces, FLAT, precisions, POOLED, arena);
    for (int b = 0; b < bins; b += LANES)
        v_store(spectrum + b, v_scale(v_load(spectrum + b), 1 / (float)bins));

    /* A delay keeps its power only if it shows a standard error more than is expected. */
    const float margin = 1 + 1 / sqrtf((float)(pieces->count * values.count));
    for (int n = 0; n < LEARNING_STEPS; n++) {
        Arena scratch = *arena;
        const Whitened found = whiten(values, pieces, spectrum, 0, weights, &scratch);
        float *observed = new_floats(&scratch, found.bins.length);
        mean_powers(found.bins, observed);
        for (int run = 1; run < pieces->count; run++)
            add_scaled(observed, observed + run * bins, bins, 1);
        for (int b = 0; b < bins; b += LANES) {
            const Vec ratio =
                v_div(v_load(observed + b), v_scale(v_load(found.by_bin + b), margin));
            v_store(spectrum + b, v_mul(v_load(spectrum + b), ratio));
        }
    }
    return spectrum;
}

/* Takes the noise off `values`, and adds what is left of it to `variance`. The noise is `levels`,
 * [pilot], times `share`. */
static void denoise(Rows values, const Runs *pieces, const float *levels, float share,
                    float *variance, Arena scratch) {
    float *noise = new_zeros(&scratch, values.length);
    add_scaled(noise, levels, values.length, share);
    const float loading = FALLBACK_LOADING * mean_power(values);
    const float *weights = inverse_deviations(noise, values.length, loading, &scratch);
    const float *spectrum = learn_spectrum(values, pieces, weights, &scratch);
    const Whitened found = whiten(values, pieces, spectrum, 0, weights, &scratch);
    for (int i = 0; i < values.length; i += LANES) {
        const Vec own = v_load(noise + i);
        for (int row = 0; row < values.count; row++) {
            const Cvec removed = c_scale(row_load(found.solved, row, i), own);
            row_store(values, row, i, c_sub(row_load(values, row, i), removed));
        }
        const Vec kept = v_max(v_minus(v_all(1), v_load(found.by_cell + i), own), v_all(0));
        v_store(variance + i, v_plus(v_load(variance + i), kept, v_scale(own, FITTING_LOSS)));
    }
}

/* Denoises the aligned pilots in place, and returns the error variance, [subcarrier].
 * What the symbols have in common is strong, and what changes between them is often weak. */
static float *fall_back(const Slot *slot, Rows pilots, const float *levels, Arena *arena) {
    const Band *band = slot->band;
    const int antennas = slot->plan->antennas;
    const int symbols = slot->plan->pilot_symbol_count;
    float *error_var = new_floats(arena, band->subcarriers);
    Arena scratch = *arena;
    float *variance = new_zeros(&scratch, pilots.length);

    Complex shares[CHANLAB_MAX_PILOT_SYMBOLS];
    for (int n = 0; n < symbols; n++) shares[n] = complex_of(1 / (float)symbols, 0);
    const Rows mean = new_rows(&scratch, antennas, pilots.length);
    for (int a = 0; a < antennas; a++) combine_rows(pilots, a, antennas, shares, symbols, mean, a);
    for (int row = 0; row < pilots.count; row++)
        add_scaled(real_parts(pilots, row), real_parts(mean, row % antennas), 2 * mean.pitch, -1);

    denoise(mean, &band->pieces, levels, shares[0].re, variance, scratch);
    if (symbols > 1) denoise(pilots, &band->pieces, levels, 1 - shares[0].re, variance, scratch);
    for (int row = 0; row < pilots.count; row++)
        add_scaled(real_parts(pilots, row), real_parts(mean, row % antennas), 2 * mean.pitch, 1);

    const Interpolation table = band->interpolation;
    for (int k = 0; k < band->subcarriers; k += LANES)
        v_store(error_var + k, v_pick(variance + table.windows[k / LANES], table.places + k));
    return error_var;
}

/* Replaces the slot's estimate by these pilots, interpolated, with their offsets back on. */
static void write_fallback(Slot *slot, const Aligned *clean, const float *error_var,
                           Arena scratch) {
    const ChanlabPlan *plan = slot->plan;
    const Rows across = interpolate(clean->pilots, slot->band, &scratch);
    multiply_rows(across, phase_ramp(&scratch, across.length, clean->slope), across);
    InTime in_time;
    for (int symbol = 0; symbol < plan->symbols; symbol++) {
        for (int n = 0; n < plan->held.count; n++)
            in_time.of[symbol][n] = turned(&clean->turn, symbol, plan->held.to_symbols[symbol][n]);
        write_error_var(slot, symbol, 1, error_var, 0);
    }
    for (int a = 0; a < plan->antennas; a++) write_channel(slot, across, a, &in_time, scratch);
}
