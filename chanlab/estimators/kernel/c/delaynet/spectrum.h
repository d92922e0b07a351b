/* The delay spectrum of a slot.
 *
 * It starts from the periodogram. Each stage after the first takes a step of sparse Bayesian
 * learning, which needs one exact solve, and every stage multiplies each bin by a learned factor.
 * With `profiles`, a stage first moves each bin a learned share of the way to their hint.
 */

/* Noise is taken as at least this share of a cell's power, so that single precision can solve. */
#define LOADING 1e-5f
#define HINT_BIAS 1.5f /* an untrained stage goes about a fifth of the way to the hint */

/* The power in each bin of the first time mode of an average antenna. */
typedef struct {
    float *strong;        /* [bin], for the strongest mode, whose fading it has followed */
    float *weak;          /* [bin], for the weaker modes, which fade by themselves */
    float *noise_share;   /* [bin]: 1 / (1 + SNR), in the last solve */
    float *posterior_var; /* [cell], in the last solve */
    float conditions[CONDITIONS];
} Spectrum;

static inline void set_feature(Planes features, int n, const float *powers) {
    float *plane = plane_at(features, n);
    for (int b = 0; b < features.bins; b += LANES)
        v_store(plane + b, v_feature(v_load(powers + b)));
}

/* Features 3 to 6, which all stages share. Features 0 to 2 change from stage to stage, and the
 * first stage's feature 1 is also set here. `modes` are the slot's, in antenna modes. */
static void set_shared_features(const Slot *slot, const Centred *centred, Rows modes,
                                const AntennaModes *antennas, Planes features, Arena scratch) {
    const int count = slot->plan->antennas;
    const int bins = features.bins;
    const Runs *parts = &slot->band->cells.parts;
    modes.count = smaller(modes.count, 2 * count);
    const Rows untapered = spectra_of(modes, parts, FLAT, centred->noise.weights, &scratch);
    set_feature(features, 3, antennas->periodogram);
    set_feature(features, 4, pooled_power(antennas, rows_at(untapered, count, 0), bins, &scratch));
    memcpy(plane_at(features, 1), plane_at(features, 4), (size_t)bins * sizeof(float));
    if (modes.count > count)
        set_feature(features, 5,
                    pooled_power(antennas, rows_at(untapered, count, 1), bins, &scratch));
    else
        fill(plane_at(features, 5), bins, feature_of(1));
    for (int b = 0; b < bins; b += LANES) { /* tanh(8 delay) */
        const Vec delay = v_shift(v_load(slot->plan->bin_cycles + b), centred->middle);
        v_store(plane_at(features, 6) + b, v_shift(v_scale(v_sigmoid(v_scale(delay, 16)), 2), -1));
    }
}

static void set_conditions(const Slot *slot, const AntennaModes *antennas, float *conditions) {
    const Runs *parts = &slot->band->cells.parts;
    const float size = (float)parts->length / 50;
    conditions[0] =
        feature_of(at_least(mean_of(antennas->periodogram, parts->fft.size) - 1, 0.01f));
    conditions[1] = logf(snapshots_of(antennas, parts)) / 2;
    conditions[2] = logf(size) / 2;
    conditions[3] = size - 1;
    conditions[4] = slot->plan->time_modes.count > 1 ? 1 : 0;
}

/* A cell's leave-one-out residual holds its noise and the error of its prediction. */
static float *cell_residuals(const Whitened *found, const float *weights, float power,
                             float *posterior_var, Arena *arena) {
    const int count = found->solved.length;
    float *residual = new_floats(arena, count);
    mean_powers(found->solved, residual);
    for (int c = 0; c < count; c += LANES) {
        const Vec precision = v_plus(v_all(1e-9f), v_load(weights + c), v_load(weights + c));
        const Vec over_cell = v_inverse(v_shift(v_load(found->by_cell + c), 1e-9f));
        const Vec predicted_var = v_clamp(v_sub(over_cell, v_inverse(precision)), 1e-3f, power);
        const Vec distance = v_mul(v_mul(v_load(residual + c), over_cell), over_cell);
        v_store(residual + c, v_div(distance, v_shift(predicted_var, 1)));
        v_store(posterior_var + c,
                v_div(predicted_var, v_plus(v_all(1), predicted_var, precision)));
    }
    return residual;
}

/* One step of sparse Bayesian learning. It updates `level`, the noise, and a stage's features. */
static void sparse_bayesian_step(const Slot *slot, Rows modes, const AntennaModes *antennas,
                                 CellNoise noise, float *level, Spectrum *spectrum, Planes features,
                                 Arena scratch) {
    const Runs *parts = &slot->band->cells.parts;
    const int bins = features.bins;
    float *assumed = new_zeros(&scratch, bins);
    add_scaled(assumed, level, bins, 1 / (float)bins);
    const Whitened found = whiten(modes, parts, assumed, LOADING, noise.weights, &scratch);

    const float precision = dot(noise.weights, noise.weights, modes.length) / (float)modes.length;
    const float without_channel = (precision + 1e-9f) * (float)parts->length;
    float *power_ratio = pooled_power(antennas, found.bins, bins, &scratch);
    const float *residual = cell_residuals(&found, noise.weights, mean_of(level, bins),
                                           spectrum->posterior_var, &scratch);
    for (int b = 0; b < bins; b += LANES) {
        const Vec mean = v_scale(v_load(found.by_bin + b), 1 / (float)parts->count);
        const Vec by_bin = v_max(mean, v_all(1e-6f));
        const Vec ratio = v_div(v_load(power_ratio + b), by_bin);
        v_store(power_ratio + b, ratio);
        v_store(spectrum->noise_share + b, v_scale(by_bin, 1 / without_channel));
        v_store(level + b, v_mul(v_load(level + b), v_sqrt(v_clamp(ratio, 0.05f, 50))));
    }
    set_feature(features, 1, power_ratio);
    set_feature(features, 2, spectrum->noise_share);
    weigh_cells(slot, noise, residual, 1, scratch);
}

/* `hint` is [bin], or null. */
static void apply_head(Planes head, const float *hint, float *level) {
    for (int b = 0; b < head.bins; b += LANES) {
        Vec own = v_load(level + b);
        if (hint) {
            const Vec hint_logit =
                v_plus(v_all(-HINT_BIAS), v_load(plane_at(head, 1) + b), v_all(2));
            const Vec log_ratio = v_log(v_div(v_load(hint + b), own));
            own = v_mul(own, v_exp(v_mul(v_sigmoid(hint_logit), log_ratio)));
        }
        own = v_mul(own, v_factor(v_load(plane_at(head, 0) + b)));
        v_store(level + b, v_clamp(own, 1e-5f, 1e10f));
    }
}

/* The antenna modes before there is a spectrum. */
static AntennaModes rough_antenna_modes(const Slot *slot, const Centred *centred, Arena *arena) {
    const Runs *parts = &slot->band->cells.parts;
    const Rows means = rows_at(centred->modes, slot->plan->antennas, 0);
    const Rows spectra = spectra_of(means, parts, TAPERED, centred->noise.weights, arena);
    const float *occupied = occupancy(spectra, parts, arena);
    return find_antenna_modes(spectra, occupied, parts, &slot->plan->network.rough_shrinkage,
                              arena);
}

/* It also refines the weights of `centred`. */
static Spectrum predict_spectrum(const Slot *slot, const Centred *centred, Arena *arena) {
    const ChanlabModel *model = &slot->plan->model;
    const Network *network = &slot->plan->network;
    const Runs *parts = &slot->band->cells.parts;
    const int bins = model->bins;
    Spectrum spectrum;
    spectrum.strong = new_zeros(arena, bins);
    spectrum.weak = new_floats(arena, bins);
    spectrum.noise_share = new_floats(arena, bins);
    spectrum.posterior_var = new_floats(arena, slot->band->cells.count);
    Arena scratch = *arena;

    const AntennaModes antennas = rough_antenna_modes(slot, centred, &scratch);
    const Rows modes = mix_antennas(antennas.vectors, 0, centred->modes, &scratch);
    const Planes features = new_planes(&scratch, FEATURES + (model->profiles ? 2 : 0), bins);
    set_shared_features(slot, centred, modes, &antennas, features, scratch);
    set_conditions(slot, &antennas, spectrum.conditions);
    Hint hint = {NULL, 0};
    if (model->profiles) {
        const float dof = snapshots_of(&antennas, parts) * bin_dof(parts);
        hint = match_profiles(slot, antennas.periodogram, dof, &scratch);
        set_feature(features, FEATURES, hint.level);
        fill(plane_at(features, FEATURES + 1), bins, tanhf(hint.misfit));
    }

    /* `level` is the spectrum times the bins, so that white noise would have the level 1. */
    float *level = new_floats(&scratch, bins);
    for (int b = 0; b < bins; b += LANES) {
        const Vec power = v_load(antennas.periodogram + b);
        v_store(level + b, v_max(v_shift(power, -1), v_all(0.01f)));
        v_store(plane_at(features, 2) + b, v_feature(v_inverse(v_max(power, v_all(1)))));
    }
    const Planes state = new_planes(&scratch, model->width, bins);
    const Planes head = new_planes(&scratch, 2, bins);
    for (int n = 0; n < state.count; n++) fill(plane_at(state, n), bins, 0);
    for (int n = 0; n < model->stages; n++) {
        if (n > 0)
            sparse_bayesian_step(slot, rows_at(modes, slot->plan->antennas, 0), &antennas,
                                 centred->noise, level, &spectrum, features, scratch);
        set_feature(features, 0, level);
        run_stage(&network->stages[n], features, spectrum.conditions, state, head, scratch);
        apply_head(head, hint.level, level);
    }

    add_scaled(spectrum.strong, level, bins, 1 / ((float)bins * antennas.gain));
    convolve(network->weak_head, state, 0, 0, head);
    for (int b = 0; b < bins; b += LANES)
        v_store(spectrum.weak + b,
                v_mul(v_load(spectrum.strong + b), v_factor(v_load(head.data + b))));
    return spectrum;
}
