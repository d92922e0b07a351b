/* The error variance: the noise that the filter lets through, and what no pilot can show.
 *
 * Both terms follow from the spectra that were assumed. A learned factor on each adds the cost of
 * having estimated those spectra from the same pilots. Units are those of a cell's noise.
 */

/* A path that is too weak to be found costs about this many values of noise, in all. */
#define UNDETECTED 0.3f

/* The noise that the filters pass, [symbol]. `occupied` is SNR / (1 + SNR) in each bin, for a mode
 * with the gain `antennas->gain`. */
static void find_noise_error(const Slot *slot, const float *occupied, const AntennaModes *antennas,
                             const Doppler *doppler, float *noise_error) {
    const ChanlabPlan *plan = slot->plan;
    const int bins = plan->fft.size;
    const float undetected = UNDETECTED / (float)(plan->antennas * slot->band->cells.parts.length);
    for (int mode = 0; mode < plan->time_modes.count; mode++) {
        Vec sum = v_all(0);
        for (int a = 0; a < plan->antennas; a++) {
            const float strength = antennas->powers[a] * doppler->powers[mode] / antennas->gain;
            for (int b = 0; b < bins; b += LANES) {
                const Vec signal = v_scale(v_load(occupied + b), strength);
                const Vec noise = v_sub(v_all(1), v_load(occupied + b));
                sum = v_add(sum, v_div(signal, v_add(signal, noise)));
            }
        }
        const float own = v_total(sum) / (float)(plan->antennas * bins) +
                          undetected * sqrtf(sqrtf(doppler->powers[mode]));
        for (int symbol = 0; symbol < plan->symbols; symbol++)
            noise_error[symbol] +=
                doppler->synthesis[symbol][mode] * doppler->synthesis[symbol][mode] * own;
    }
}

/* The fading and the turn that the pilots do not show, [symbol]. `precisions` are the squared
 * weights of the cells. */
static void find_time_error(const Slot *slot, const Centred *centred, const float *precisions,
                            const Doppler *doppler, float *time_error, Arena scratch) {
    const ChanlabPlan *plan = slot->plan;
    const int count = centred->modes.length;
    float *powers = new_floats(&scratch, count);
    mean_powers(rows_at(centred->modes, plan->antennas, 0), powers);
    const float weighted = dot(powers, precisions, count) / (float)count;
    const float power = at_least(weighted - 1, 0.1f) / (float)plan->pilot_symbol_count;
    for (int symbol = 0; symbol < plan->symbols; symbol++) {
        const float time = plan->times[symbol];
        const float phase_var = plan->network.turn_var * centred->turn.uncertainty * time * time;
        time_error[symbol] = power * (doppler->unexplained[symbol] + at_most(phase_var, 2));
    }
}

/* Returns the factors on the two terms, as the real and the imaginary part. */
static Complex learned_factors(const ChanlabPlan *plan, const float *conditions,
                               const float *noise_error, const float *time_error) {
    const Perceptron *perceptron = &plan->network.variance_factors;
    float inputs[CONDITIONS + 3];
    memcpy(inputs, conditions, CONDITIONS * sizeof(float));
    inputs[CONDITIONS] = feature_of(10 * mean_of(noise_error, plan->symbols));
    inputs[CONDITIONS + 1] = feature_of(10 * mean_of(time_error, plan->symbols));
    inputs[CONDITIONS + 2] = (float)plan->pilot_symbol_count / 2;
    float hidden[VARIANCE_WIDTH];
    float out[2];
    apply_layer_once(perceptron->hidden, inputs, hidden);
    for (int n = 0; n < VARIANCE_WIDTH; n += LANES) v_store(hidden + n, v_silu(v_load(hidden + n)));
    apply_layer_once(perceptron->last, hidden, out);
    return complex_of(expf(2 * out[0]), expf(2 * out[1]));
}

static void write_variance(Slot *slot, const Centred *centred, const Spectrum *spectrum,
                           const float *occupied, const AntennaModes *antennas,
                           const Doppler *doppler, Arena scratch) {
    const Cells *cells = &slot->band->cells;
    const float *weights = centred->noise.weights;
    float *precisions = new_floats(&scratch, cells->count);
    for (int c = 0; c < cells->count; c += LANES)
        v_store(precisions + c, v_mul(v_load(weights + c), v_load(weights + c)));
    float noise_error[PAIR] = {0};
    float time_error[PAIR] = {0};
    find_noise_error(slot, occupied, antennas, doppler, noise_error);
    find_time_error(slot, centred, precisions, doppler, time_error, scratch);
    const Complex factors =
        learned_factors(slot->plan, spectrum->conditions, noise_error, time_error);

    /* More is unknown at the edges of the band, and under an interferer. The terms above hold for
     * the cells that it spares, so those set the scale. */
    const float mean_var = dot(precisions, spectrum->posterior_var, cells->count) /
                           dot(weights, weights, cells->count);
    float *shape = new_floats(&scratch, cells->count * cells->width);
    for (int c = 0; c < cells->count; c++)
        fill(shape + c * cells->width, cells->width, spectrum->posterior_var[c]);
    const float unit = centred->noise_std * centred->noise_std;
    for (int symbol = 0; symbol < slot->plan->symbols; symbol++)
        write_error_var(slot, symbol, unit * factors.re * noise_error[symbol] / mean_var, shape,
                        unit * factors.im * time_error[symbol]);
}
