/* The tables of the time modes, averaged over the posterior of the slot's Doppler shift. */

typedef struct {
    float powers[MAX_TIME_MODES];
    float synthesis[CHANLAB_MAX_SYMBOLS][MAX_TIME_MODES];
    float unexplained[CHANLAB_MAX_SYMBOLS];
} Doppler;

/* Adds the log likelihood of one time mode's power under each shift. The weighted sum over the
 * bins is about Gamma distributed, and a few strong bins may make up most of it.
 * `weighted_first` is the first mode's periodogram times the weights, and `observed` that sum. */
static void add_likelihood(const float *weights, const float *weighted_first, int bins,
                           float observed, const float *log_powers, float dof, float *likelihood) {
    const float noise = mean_of(weights, bins) * (float)bins;
    const float signal = mean_of(weighted_first, bins) * (float)bins;
    const float noise_squares = dot(weights, weights, bins);
    const float products = dot(weights, weighted_first, bins);
    const float signal_squares = dot(weighted_first, weighted_first, bins);
    for (int i = 0; i < DOPPLER_SHIFTS; i += LANES) {
        const Vec share = v_exp(v_load(log_powers + i));
        const Vec expected = v_horner(v_all(signal), share, noise);
        const Vec squares =
            v_horner(v_horner(v_all(signal_squares), share, 2 * products), share, noise_squares);
        const Vec shape = v_scale(v_div(v_mul(expected, expected), squares), dof);
        const Vec ratio = v_div(v_all(observed), expected);
        const Vec fit = v_shift(v_sub(v_log(ratio), ratio), 1);
        const Vec own = v_plus(v_scale(v_log(shape), 0.5f), shape, fit);
        v_store(likelihood + i, v_add(v_load(likelihood + i), own));
    }
}

/* `spectra` are [time mode * antennas + antenna][part][bin], and `occupied` is [bin]. */
static Doppler find_doppler(const Slot *slot, Rows spectra, const AntennaModes *antennas,
                            const float *occupied, Arena scratch) {
    const ChanlabPlan *plan = slot->plan;
    const TimeModes *time = &plan->time_modes;
    const Runs *parts = &slot->band->cells.parts;
    const int bins = parts->fft.size;
    float *weights = new_floats(&scratch, bins);
    float *weighted_first = new_floats(&scratch, bins);
    for (int b = 0; b < bins; b += LANES) {
        const Vec weight = v_plus(v_all(1e-4f), v_load(occupied + b), v_load(occupied + b));
        v_store(weights + b, weight);
        v_store(weighted_first + b, v_mul(weight, v_load(antennas->periodogram + b)));
    }
    const float dof = snapshots_of(antennas, parts) * bin_dof(parts);
    float likelihood[DOPPLER_SHIFTS] = {0};
    for (int mode = 1; mode < time->count; mode++) {
        Arena own = scratch;
        const Rows mixed =
            mix_antennas(antennas->vectors, 0, rows_at(spectra, plan->antennas, mode), &own);
        const float observed =
            dot(weights, pooled_power(antennas, mixed, bins, &own), bins) + 1e-9f;
        add_likelihood(weights, weighted_first, bins, observed, time->log_powers[mode], dof,
                       likelihood);
    }

    float posterior[DOPPLER_SHIFTS] = {0};
    add_scaled(posterior, plan->network.doppler_log_prior, DOPPLER_SHIFTS, 4);
    add_scaled(posterior, likelihood, DOPPLER_SHIFTS, expf(plan->network.doppler_log_trust));
    const float best = largest_of(posterior, DOPPLER_SHIFTS);
    for (int i = 0; i < DOPPLER_SHIFTS; i += LANES)
        v_store(posterior + i, v_exp(v_shift(v_load(posterior + i), -best)));
    const float scale = 1 / (mean_of(posterior, DOPPLER_SHIFTS) * DOPPLER_SHIFTS);

    Doppler doppler;
    for (int mode = 0; mode < time->count; mode++)
        doppler.powers[mode] = expf(scale * dot(posterior, time->log_powers[mode], DOPPLER_SHIFTS));
    for (int symbol = 0; symbol < plan->symbols; symbol++) {
        doppler.unexplained[symbol] =
            scale * dot(posterior, time->unexplained[symbol], DOPPLER_SHIFTS);
        for (int mode = 0; mode < time->count; mode++)
            doppler.synthesis[symbol][mode] =
                scale * dot(posterior, time->synthesis[symbol][mode], DOPPLER_SHIFTS);
    }
    return doppler;
}
