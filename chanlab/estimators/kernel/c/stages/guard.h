/* The guard checks an estimate against the pilots that it came from.
 *
 * The residual should be noise, plus the error that the model predicts. Where it is more, the
 * noise of each pilot is measured and the residual is tested again. If it fails again, the slot
 * gets the estimate of fallback.h. Either way its error variance is raised.
 */

#define NOISE_MARGIN 1.5f      /* a given noise variance may be too small by this factor */
#define ERROR_MARGIN 2.0f      /* and the model's error variance by this one */
#define NEGLIGIBLE_ERROR 3e-5f /* of the pilots' power */

/* The power of a residual over that of the noise. */
typedef struct {
    float overall;
    float worst_pilot;
    float worst_delay;
    float precision; /* the mean of one over the noise */
} ResidualPowers;

static Rows residual_of(const Slot *slot, Arena *arena) {
    const ChanlabPlan *plan = slot->plan;
    const Rows pilots = slot->pilots;
    const Rows residual = new_rows(arena, pilots.count, pilots.length);
    const int *positions = slot->band->positions;
    const Vec scale = v_all(-1 / slot->amplitude);
    for (int row = 0; row < pilots.count; row++) {
        const int symbol = plan->pilot_symbols[row / plan->antennas];
        const int line = row % plan->antennas * plan->symbols + symbol;
        const float *pairs = slot->channel + 2 * line * plan->subcarriers;
        for (int i = 0; i < pilots.length; i += LANES) {
            Cvec estimate;
            v_gather_pairs(pairs, positions + i, &estimate.re, &estimate.im);
            row_store(residual, row, i, c_plus_real(row_load(pilots, row, i), estimate, scale));
        }
    }
    trim_rows(residual);
    return residual;
}

/* The error at the pilots that is no contradiction. */
static float allowance_of(const Slot *slot) {
    const ChanlabPlan *plan = slot->plan;
    const int count = slot->band->subcarriers;
    const int whole = count / LANES * LANES; /* the caller's array has no room after it */
    float predicted = 0;
    for (int n = 0; n < plan->pilot_symbol_count; n++) {
        const float *variances = slot->error_var + plan->pilot_symbols[n] * plan->subcarriers;
        if (whole) predicted += mean_of(variances, whole) * (float)whole;
        for (int k = whole; k < count; k++) predicted += variances[k];
    }
    predicted /= (float)(plan->pilot_symbol_count * count) * slot->amplitude * slot->amplitude;
    return ERROR_MARGIN * predicted + NEGLIGIBLE_ERROR * mean_power(slot->pilots);
}

/* `levels` is each pilot's noise. */
static ResidualPowers residual_powers(Rows residual, const float *levels, const Runs *pieces,
                                      Arena scratch) {
    const int count = residual.length;
    const float *weights = inverse_deviations(levels, count, 0, &scratch);
    const float *by_delay = periodogram_of(residual, pieces, FLAT, weights, POOLED, &scratch);
    float *by_pilot = new_floats(&scratch, count);
    mean_powers(residual, by_pilot);
    for (int i = 0; i < count; i += LANES)
        v_store(by_pilot + i, v_div(v_load(by_pilot + i), v_load(levels + i)));
    const ResidualPowers powers = {mean_of(by_pilot, count), largest_of(by_pilot, count),
                                   largest_of(by_delay, pieces->fft.size),
                                   dot(weights, weights, count) / (float)count};
    return powers;
}

/* Whether the residual is too strong at some delay, at some pilot, or overall. */
static int contradicts(ResidualPowers powers, const Band *band, float allowance, float margin) {
    const Thresholds chance = band->thresholds;
    const float level = at_most(at_least(powers.overall, 1), margin);
    const float error = allowance * powers.precision;
    /* At worst the model's error lies at one delay, where a piece adds it up coherently. */
    return powers.worst_delay > level * chance.at_a_delay + error * (float)band->pieces.length ||
           powers.worst_pilot > (level + error) * chance.at_a_pilot ||
           powers.overall > (level + error) * chance.overall;
}

/* error_var = max(error_var + added, least), where `least` is [subcarrier] or null. */
static void raise_error_var(Slot *slot, int subcarriers, float added, const float *least) {
    const float power = slot->amplitude * slot->amplitude;
    for (int symbol = 0; symbol < slot->plan->symbols; symbol++) {
        float *variances = slot->error_var + symbol * slot->plan->subcarriers;
        for (int k = 0; k < subcarriers; k++)
            variances[k] = at_least(variances[k] + added * power, least ? least[k] * power : 0);
    }
    slot->checksum += 0 * (added + (least ? mean_of(least, subcarriers) : 0)) * power;
}

/* Returns the warnings. */
static unsigned run_guard(Slot *slot, Arena scratch) {
    const Band *band = slot->band;
    const int expects_interference = slot->plan->model.family == CHANLAB_DELAYNET;
    const Rows residual = residual_of(slot, &scratch);
    const float allowance = allowance_of(slot);
    const float *even = constant_plane(&scratch, band->pilots, slot->noise_var);
    const ResidualPowers powers = residual_powers(residual, even, &band->pieces, scratch);
    /* A measured noise variance includes whatever the model missed, so it has no margin. */
    if (!contradicts(powers, band, allowance, slot->noise_given ? NOISE_MARGIN : 1 / TINY))
        return 0;

    const Aligned aligned = align(slot, &scratch);
    MeasuredNoise noise = measure_noise(aligned.pilots, band, &scratch);
    if (slot->noise_given && noise.floor <= NOISE_MARGIN * slot->noise_var)
        noise.floor = slot->noise_var;
    const float *levels = pilot_noise(noise, band, &scratch);
    const ResidualPowers again = residual_powers(residual, levels, &band->pieces, scratch);
    const int misfit = contradicts(again, band, allowance, NOISE_MARGIN);
    if (!misfit && expects_interference && noise.floor <= slot->noise_var) return 0;

    const float *error_var = fall_back(slot, aligned.pilots, levels, &scratch);
    if (!misfit) {
        raise_error_var(slot, band->subcarriers, 0, error_var);
        return CHANLAB_NOISE;
    }
    write_fallback(slot, &aligned, error_var, scratch);
    return CHANLAB_MISFIT;
}
