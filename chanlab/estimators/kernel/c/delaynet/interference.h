/* Each cell's noise over the given variance, so that an interferer or a spur is weighed down.
 * It is a likelihood ratio test on each cell, which a perceptron corrects from its neighbours. */

/* The log-likelihood ratio at which an untrained model takes a cell as disturbed. */
#define THRESHOLD_NATS 8.0f

typedef struct {
    const float *within_var; /* [cell]: the variance among its pilots */
    float *weights;          /* [cell]: one over the deviation of its noise, or 0 if it is absent */
} CellNoise;

/* The feature of values / typical, with zeros beyond the band. */
static const float *relative_feature(const float *values, int count, float typical, Arena *arena) {
    float *plane = new_zeros(arena, count + PAIR) + LANES;
    for (int c = 0; c < count; c += LANES) {
        const Vec feature = v_feature(v_scale(v_load(values + c), 1 / typical));
        v_store(plane + c, v_first(feature, count - c, 0));
    }
    return plane;
}

/* Sets the weights. `residual` is each cell's squared distance from what the others predict. */
static void weigh_cells(const Slot *slot, CellNoise noise, const float *residual, int later_pass,
                        Arena scratch) {
    const Cells *cells = &slot->band->cells;
    const int count = cells->count;
    const int within_dof = slot->pilots.count * (cells->places - 1); /* independent values */
    const int residual_dof = slot->plan->antennas;
    const float total = (float)(within_dof + residual_dof);

    float *levels = new_zeros(&scratch, count);
    add_scaled(levels, noise.within_var, count, (float)within_dof / total);
    add_scaled(levels, residual, count, (float)residual_dof / total);
    float *filled = new_floats(&scratch, count);
    for (int c = 0; c < count; c += LANES) {
        const Vec present = v_load(cells->present + c);
        v_store(filled + c, v_plus(v_sub(v_all(1), present), v_load(levels + c), present));
    }
    /* A channel that varies within a cell raises all levels alike. */
    const float typical = at_least(floor_of(filled, count, within_dof + residual_dof), 1);

    const float *inputs[2 * (2 * NOISE_REACH + 1) + 4];
    int n = 0;
    for (int kind = 0; kind < 2; kind++) {
        const float *plane =
            relative_feature(kind ? residual : noise.within_var, count, typical, &scratch);
        for (int shift = -NOISE_REACH; shift <= NOISE_REACH; shift++) inputs[n++] = plane + shift;
    }
    inputs[n++] = constant_plane(&scratch, count, feature_of(typical));
    inputs[n++] = constant_plane(&scratch, count, logf(1 + (float)within_dof) / 2 - 1);
    inputs[n++] = constant_plane(&scratch, count, logf((float)residual_dof) / 2);
    inputs[n++] = constant_plane(&scratch, count, (float)later_pass);
    const Perceptron *correction = &slot->plan->network.noise_correction;
    const float *odds_change = apply_perceptron(correction, inputs, count, &scratch);
    const float *log_factor = odds_change + padded(count);

    for (int c = 0; c < count; c += LANES) {
        const Vec level = v_load(levels + c);
        const Vec ratio = v_max(v_scale(level, 1 / typical), v_all(1));
        const Vec log_likelihood_ratio = v_scale(v_sub(v_shift(ratio, -1), v_log(ratio)), total);
        const Vec log_odds =
            v_scale(v_log(v_scale(v_shift(log_likelihood_ratio, 0.1f), 1 / THRESHOLD_NATS)), 2);
        const Vec disturbed = v_sigmoid(v_plus(log_odds, v_load(odds_change + c), v_all(4)));
        const Vec factor = v_exp(v_clamp(v_load(log_factor + c), -5, 5));
        const Vec found = v_plus(v_all(1), v_mul(disturbed, level), factor);
        const Vec weight = v_div(v_load(cells->present + c), v_sqrt(found));
        v_store(noise.weights + c, v_first(weight, count - c, 0));
    }
}
