/* The delay profiles of TR 38.901 as hints: which of them fits the periodogram, and where.
 *
 * Whittle's likelihood of each profile at every circular shift is taken by FFT. Profiles are real,
 * so one transform takes a group of PAIR: half as its real parts, and half as its imaginary ones.
 */

/* In nats: a group that is so much less likely than the best profile adds nothing to the hint. */
#define NEGLIGIBLE_NATS 20.0f

typedef struct {
    float *level; /* [bin]: the mean of the profiles over their posterior, at their shifts */
    float misfit; /* of the best one, in nats a bin */
} Hint;

/* cost[shift][PAIR] of one group. Returns the least. `observed` is the conjugate transform of the
 * periodogram, over the number of bins. */
static float group_costs(const float *periodograms, int profiles, float snr, Rows observed, Fft fft,
                         float *cost, Arena scratch) {
    float *x = new_lanes(&scratch, fft.size);
    const Cvec ones = c_all(1, 1);
    Cvec log_sum = c_all(0, 0);
    /* One division and one logarithm serve two bins. */
    for (int b = 0; b < fft.size; b += 2) {
        const Cvec even = c_plus_real(ones, c_load(periodograms + b * PAIR), v_all(snr));
        const Cvec odd = c_plus_real(ones, c_load(periodograms + (b + 1) * PAIR), v_all(snr));
        const Cvec both = c_of(v_mul(even.re, odd.re), v_mul(even.im, odd.im));
        const Cvec over = c_of(v_inverse(both.re), v_inverse(both.im));
        c_store(fft_input(fft, x, b), c_of(v_mul(odd.re, over.re), v_mul(odd.im, over.im)));
        c_store(fft_input(fft, x, b + 1), c_of(v_mul(even.re, over.re), v_mul(even.im, over.im)));
        log_sum = c_add(log_sum, c_of(v_log(both.re), v_log(both.im)));
    }
    fft_run(fft, x);
    for (int f = 0; f < fft.size; f++) {
        const Complex z = row_value(observed, 0, f);
        c_store(fft_input(fft, cost, f), c_mul(c_load(x + f * PAIR), c_all(z.re, z.im)));
    }
    /* A constant for all shifts. Lanes past the last profile get one that rules them out. */
    const Cvec constant =
        c_of(v_first(log_sum.re, profiles, 1e9f), v_first(log_sum.im, profiles - LANES, 1e9f));
    c_store(cost, c_add(c_load(cost), constant));
    fft_run(fft, cost);
    Cvec least = c_load(cost);
    for (int b = 1; b < fft.size; b++) {
        const Cvec each = c_load(cost + b * PAIR);
        least = c_of(v_min(least.re, each.re), v_min(least.im, each.im));
    }
    return -v_largest(v_scale(v_min(least.re, least.im), -1));
}

/* Adds the transform of a group's profiles, at their shifts and times their weights, to `sum`.
 * Returns the sum of the weights. */
static float add_group(const float *cost, float least, float inverse_temperature,
                       const float *transforms, Fft fft, float *sum, Arena scratch) {
    float *x = new_lanes(&scratch, fft.size);
    const Vec floor = v_all(-30);
    Vec total = v_all(0);
    for (int b = 0; b < fft.size; b++) {
        const Cvec gap = c_scale(c_sub(c_all(least, least), c_load(cost + b * PAIR)),
                                 v_all(inverse_temperature));
        const Cvec weights = c_of(v_exp(v_max(gap.re, floor)), v_exp(v_max(gap.im, floor)));
        c_store(fft_input(fft, x, b), weights);
        total = v_add(total, v_add(weights.re, weights.im));
    }
    fft_run(fft, x);
    for (int f = 0; f < fft.size; f++) {
        float *at = fft_input(fft, sum, -f);
        c_store(at, c_plus(c_load(at), c_load(x + f * PAIR), c_load(transforms + f * PAIR)));
    }
    return v_total(total);
}

/* A bin of `periodogram` stands for `dof` independent values. */
static Hint match_profiles(const Slot *slot, const float *periodogram, float dof, Arena *arena) {
    const ChanlabPlan *plan = slot->plan;
    const Fft fft = plan->fft;
    const int bins = fft.size;
    const int group_size = bins * PAIR;
    Hint hint = {new_floats(arena, bins), 0};
    Arena scratch = *arena;

    const float snr = at_least(mean_of(periodogram, bins) - 1, 0.05f);
    const Rows observed = real_transform(fft, periodogram, &scratch);
    const float scale = 1 / (float)bins;
    for (int f = 0; f < bins; f += LANES) {
        const Cvec z = row_load(observed, 0, f);
        row_store(observed, 0, f, c_of(v_scale(z.re, scale), v_scale(z.im, -scale)));
    }
    float *costs = new_lanes(&scratch, PROFILE_GROUPS * bins);
    float group_least[PROFILE_GROUPS];
    float least = 1 / TINY;
    for (int g = 0; g < PROFILE_GROUPS; g++) {
        const float *periodograms = slot->band->cells.profile_periodograms + g * group_size;
        group_least[g] = group_costs(periodograms, PROFILES - g * PAIR, snr, observed, fft,
                                     costs + g * group_size, scratch);
        least = at_most(least, group_least[g]);
    }

    const float inverse_temperature = expf(plan->network.profile_log_trust) * dof;
    float *sum = new_zeros(&scratch, group_size);
    float total = 0;
    for (int g = 0; g < PROFILE_GROUPS; g++) {
        if (inverse_temperature * (group_least[g] - least) > NEGLIGIBLE_NATS) continue;
        total += add_group(costs + g * group_size, least, inverse_temperature,
                           plan->profile_transforms + g * group_size, fft, sum, scratch);
    }
    fft_run(fft, sum);
    for (int b = 0; b < bins; b++) {
        const float level = v_total(v_load(sum + b * PAIR)) / (total * (float)bins);
        hint.level[b] = snr * at_least(level, 1e-4f) + 1e-3f;
    }
    const float best_possible = 1 + mean_log(periodogram, bins, 1e-3f);
    hint.misfit = at_least(least / (float)bins - best_possible, 0);
    return hint;
}
