/* Each pilot's noise, from aligned pilots alone and with no model of the channel. */

#define FLOOR_STEPS 4

/* The level of the lowest powers, each of which is a mean over `averaged` values.
 *
 * A power p counts by exp(-p / level), so that signal and interference drop out as the level
 * settles. For noise alone, that weighted mean is averaged / (averaged + 1) of the level. */
static float floor_of(const float *powers, int count, int averaged) {
    float level = expf(mean_log(powers, count, TINY) + 0.5f / (float)averaged);
    for (int n = 0; n < FLOOR_STEPS; n++) {
        Vec weighted = v_all(0);
        Vec total = v_all(0);
        for (int i = 0; i < count; i += LANES) {
            const Vec power = v_shift(v_load(powers + i), TINY);
            Vec weight = v_exp(v_scale(power, -1 / level));
            if (i + LANES > count) weight = v_first(weight, count - i, 0);
            weighted = v_plus(weighted, weight, power);
            total = v_add(total, weight);
        }
        level = (1 + 1 / (float)averaged) * v_total(weighted) / v_total(total);
    }
    return level;
}

/* Half the squared distance of each value from the nearer of its neighbours, [position].
 * Noise sets a value apart from both of them. A step, as between two precoders, does not. */
static float *roughness(Rows rows, Arena *arena) {
    const int count = rows.length;
    float *rough = new_floats(arena, count);
    if (count == 1) {
        mean_powers(rows, rough);
        return rough;
    }
    Arena scratch = *arena;
    float *steps = new_floats(&scratch, count + 1); /* from the value below */
    for (int i = 0; i < count; i += LANES) {
        Vec sum = v_all(0);
        for (int row = 0; row < rows.count; row++)
            sum = v_add(sum, c_power(c_sub(row_load(rows, row, i + 1), row_load(rows, row, i))));
        v_store(steps + i + 1, sum);
    }
    steps[0] = steps[1];
    steps[count] = steps[count - 1];
    /* The smaller of two such means falls short of their expectation by about this factor. */
    const float shortfall = 1 - 0.45f / sqrtf((float)rows.count);
    const float scale = 1 / (2 * (float)rows.count * shortfall);
    for (int i = 0; i < count; i += LANES)
        v_store(rough + i, v_scale(v_min(v_load(steps + i), v_load(steps + i + 1)), scale));
    return rough;
}

typedef struct {
    float floor;     /* the variance that all pilots share */
    float smoothest; /* the floor of `rough` */
    const float *rough;
} MeasuredNoise;

/* The emptiest delays show the floor, and so do the smoothest pilots. A channel adds to either. */
static MeasuredNoise measure_noise(Rows aligned, const Band *band, Arena *arena) {
    const float *rough = roughness(aligned, arena);
    Arena scratch = *arena;
    const Runs *pieces = &band->pieces;
    const float *spectra = periodogram_of(aligned, pieces, TAPERED, NULL, BY_RUN, &scratch);
    const float by_delay = floor_of(spectra, pieces->count * pieces->fft.size, aligned.count);
    const float by_pilot = floor_of(rough, aligned.length, aligned.count);
    const MeasuredNoise noise = {at_most(by_delay, by_pilot), by_pilot, rough};
    return noise;
}

/* [pilot]: the floor, and more where an interferer or a spur has hit. */
static float *pilot_noise(MeasuredNoise noise, const Band *band, Arena *arena) {
    float *levels = new_floats(arena, band->pilots);
    Arena scratch = *arena;
    float *hit = new_zeros(&scratch, band->pilots + 2) + 1;
    const Vec threshold =
        v_all(band->thresholds.rough_pilot * at_least(noise.smoothest, noise.floor));
    for (int i = 0; i < band->pilots; i += LANES) {
        const Vec rough = v_first(v_load(noise.rough + i), band->pilots - i, 0);
        v_store(hit + i, v_if_less(threshold, rough, v_scale(rough, 2), v_all(0)));
    }
    /* By chance, a pilot inside an interferer may lie near its neighbour. It gets their level. */
    for (int i = 0; i < band->pilots; i += LANES) {
        const Vec beside = v_max(v_load(hit + i - 1), v_load(hit + i + 1));
        const Vec borrowed = v_min(beside, v_scale(v_load(noise.rough + i), 8));
        v_store(levels + i, v_max(v_max(v_load(hit + i), borrowed), v_all(noise.floor)));
    }
    return levels;
}

/* One over the deviation of each variance plus `offset`. */
static float *inverse_deviations(const float *variances, int count, float offset, Arena *arena) {
    float *weights = new_floats(arena, count);
    for (int i = 0; i < count; i += LANES) {
        const Vec weight = v_inverse(v_sqrt(v_shift(v_load(variances + i), offset)));
        v_store(weights + i, v_first(weight, count - i, 0));
    }
    return weights;
}
