/* The correlation between antennas, estimated in each slot, as modes that fade independently. */

#define LIKELIHOOD_STEPS 3

typedef struct {
    Rows vectors;                       /* [mode][antenna], conjugated */
    float powers[CHANLAB_MAX_ANTENNAS]; /* of mean 1 */
    float gain;                         /* the mean of the powers, weighted by themselves */
    float *periodogram; /* [bin]: of the spectra that the modes were found in, pooled */
} AntennaModes;

/* The number of independent values that one bin of one part stands for, under the taper. */
static inline float bin_dof(const Runs *parts) {
    return 0.7f * (float)parts->length / (float)parts->fft.size;
}

/* How many independent snapshots of the spectrum the antennas and the parts are worth. */
static inline float snapshots_of(const AntennaModes *modes, const Runs *parts) {
    return (float)(modes->vectors.count * parts->count) / modes->gain;
}

/* From antennas to modes, or `back`. Rows are [any * antennas + antenna]. */
static Rows mix_antennas(Rows vectors, int back, Rows rows, Arena *arena) {
    const int antennas = vectors.count;
    if (antennas == 1) return rows;
    const Rows mixed = new_rows(arena, rows.count, rows.length);
    for (int to = 0; to < antennas; to++) {
        Complex factors[CHANLAB_MAX_ANTENNAS];
        for (int from = 0; from < antennas; from++) {
            factors[from] = back ? row_value(vectors, from, to) : row_value(vectors, to, from);
            if (back) factors[from].im = -factors[from].im;
        }
        for (int first = 0; first < rows.count; first += antennas)
            combine_rows(rows, first, 1, factors, antennas, mixed, first + to);
    }
    return mixed;
}

/* The power of [mode][part][bin] as [bin], with each mode counted by its own power. */
static float *pooled_power(const AntennaModes *modes, Rows spectra, int bins, Arena *arena) {
    float *pooled = new_floats(arena, bins);
    const float scale = (float)bins / (float)(spectra.count * spectra.length);
    for (int b = 0; b < bins; b += LANES) {
        Vec sum = v_all(0);
        for (int mode = 0; mode < spectra.count; mode++) {
            Vec own = v_all(0);
            for (int i = b; i < spectra.length; i += bins)
                own = v_add(own, c_power(row_load(spectra, mode, i)));
            sum = v_plus(sum, own, v_all(modes->powers[mode]));
        }
        v_store(pooled + b, v_scale(sum, scale));
    }
    return pooled;
}

/* A few paths cannot fix the eigenvectors. So the covariance is made real and Toeplitz, unless the
 * pilots clearly say otherwise. Returns the share of the sample in the blend of the two.
 * `count` is the number of independent values in the sample. */
static float shrink_to_toeplitz(Rows sample, float count) {
    const int size = sample.count;
    float toeplitz[CHANLAB_MAX_ANTENNAS] = {0};
    for (int a = 0; a < size; a++)
        for (int b = a; b < size; b++)
            toeplitz[b - a] += row_value(sample, a, b).re / (float)(size - (b - a));
    const float trace = toeplitz[0] * (float)size;
    float toeplitz_energy = 0;
    float distance = 0;
    for (int a = 0; a < size; a++)
        for (int b = 0; b < size; b++) {
            const Complex entry = row_value(sample, a, b);
            const float own = toeplitz[larger(a - b, b - a)];
            toeplitz_energy += own * own;
            distance += power_of(complex_of(entry.re - own, entry.im));
        }
    /* If the true covariance is Toeplitz, the two differ by a sampling error of this size. */
    const float expected = at_least(trace * trace - toeplitz_energy, 1e-9f) / count;
    const float ratio = (1 + 6 / (float)size) / (distance / expected + 1e-9f);
    const float sample_share = 1 / (1 + ratio * ratio * ratio * at_most(ratio, 1e6f));
    for (int a = 0; a < size; a++)
        for (int b = 0; b < size; b++) {
            const Complex entry = row_value(sample, a, b);
            const float own = toeplitz[larger(a - b, b - a)];
            row_set(sample, a, b,
                    complex_of(own + (entry.re - own) * sample_share, entry.im * sample_share));
        }
    return sample_share;
}

/* `total` is the mean power of each bin, plus 1. Returns as shrink_to_toeplitz does. */
static float find_vectors(Rows spectra, const float *occupied, const float *total, float dof,
                          Rows vectors, Arena scratch) {
    const int length = spectra.length;
    float *weights = new_floats(&scratch, length);
    float *energies = new_floats(&scratch, length);
    for (int i = 0; i < length; i += LANES) {
        const Vec weight = v_div(v_load(occupied + i), v_sqrt(v_load(total + i)));
        v_store(weights + i, weight);
        v_store(energies + i, v_plus(v_all(1e-9f), weight, v_load(total + i)));
    }
    const float energy = mean_of(energies, length) * (float)length;
    const Rows sample = new_rows(&scratch, spectra.count, spectra.count);
    for (int a = 0; a < spectra.count; a++)
        for (int b = 0; b <= a; b++) {
            const Complex sum =
                correlate(some_rows(spectra, a, 1), some_rows(spectra, b, 1), 0, weights);
            const float im = a == b ? 0 : sum.im / energy;
            row_set(sample, a, b, complex_of(sum.re / energy, im));
            row_set(sample, b, a, complex_of(sum.re / energy, -im));
        }
    const float sample_share =
        shrink_to_toeplitz(sample, dof * energy * energy / dot(energies, energies, length));
    eigenvectors(sample, vectors);
    return sample_share;
}

/* The likeliest power of one mode, given that all modes have the spectrum `shape`. */
static float likeliest_power(Rows mode, const float *shape, float dof, float *error) {
    float power = 1;
    for (int n = 0; n < LIKELIHOOD_STEPS; n++) {
        Vec information = v_all(0);
        Vec excess = v_all(0);
        for (int i = 0; i < mode.length; i += LANES) {
            const Vec own = v_load(shape + i);
            const Vec inverse = v_inverse(v_plus(v_all(1), own, v_all(power)));
            const Vec gain = v_mul(own, inverse);
            const Vec observed = v_shift(c_power(row_load(mode, 0, i)), -1);
            information = v_plus(information, gain, gain);
            excess = v_plus(excess, v_mul(gain, inverse), observed);
        }
        *error = 1 / sqrtf(dof * v_total(information));
        power = at_least(v_total(excess) / v_total(information), 0.3f * *error);
    }
    return power;
}

/* Scales the powers to a mean of 1, and returns the mean that they had. */
static float normalise_powers(AntennaModes *modes) {
    const int count = modes->vectors.count;
    const float mean = mean_of(modes->powers, count);
    for (int mode = 0; mode < count; mode++) modes->powers[mode] /= mean;
    modes->gain = dot(modes->powers, modes->powers, count) / (float)count;
    return mean;
}

/* Multiplies each power by a learned factor. `errors` are their standard errors. */
static void shrink_powers(AntennaModes *modes, const float *errors, float independent_values,
                          float sample_share, const Perceptron *shrinkage, Arena scratch) {
    const int count = modes->vectors.count;
    const float mean = normalise_powers(modes);
    float *own = new_zeros(&scratch, 2 * PAIR);
    for (int mode = 0; mode < count; mode += LANES) {
        const Vec power = v_load(modes->powers + mode);
        v_store(own + mode, v_feature(v_scale(power, 10)));
        v_store(own + PAIR + mode, v_log(v_div(v_load(errors + mode), v_scale(power, mean))));
    }
    const float *inputs[] = {own,
                             own + PAIR,
                             constant_plane(&scratch, count, feature_of(independent_values)),
                             constant_plane(&scratch, count, logf(modes->gain)),
                             constant_plane(&scratch, count, sample_share),
                             constant_plane(&scratch, count, logf((float)count / 4))};
    const float *out = apply_perceptron(shrinkage, inputs, count, &scratch);
    for (int mode = 0; mode < count; mode++) modes->powers[mode] *= expf(3 * out[mode]);
    normalise_powers(modes);
}

/* The modes of `spectra`, [antenna][part][bin] in unit noise. `occupied` is [part][bin]. */
static AntennaModes find_antenna_modes(Rows spectra, const float *occupied, const Runs *parts,
                                       const Perceptron *shrinkage, Arena *arena) {
    const int antennas = spectra.count;
    const float dof = bin_dof(parts);
    AntennaModes modes;
    modes.vectors = new_rows(arena, antennas, antennas);
    modes.gain = 1;
    fill(modes.powers, CHANLAB_MAX_ANTENNAS, 1);
    if (antennas > 1) {
        float *total = new_floats(arena, spectra.length);
        mean_powers(spectra, total);
        for (int i = 0; i < spectra.length; i += LANES)
            v_store(total + i, v_shift(v_load(total + i), 1));
        const float sample_share =
            find_vectors(spectra, occupied, total, dof, modes.vectors, *arena);
        spectra = mix_antennas(modes.vectors, 0, spectra, arena);

        float *shape = total;
        for (int i = 0; i < spectra.length; i += LANES)
            v_store(shape + i, v_plus(v_all(1e-6f), v_load(occupied + i), v_load(total + i)));
        float errors[CHANLAB_MAX_ANTENNAS];
        fill(errors, CHANLAB_MAX_ANTENNAS, 1);
        for (int m = 0; m < antennas; m++)
            modes.powers[m] = likeliest_power(some_rows(spectra, m, 1), shape, dof, errors + m);
        const float values = dof * mean_of(occupied, spectra.length) * (float)spectra.length;
        shrink_powers(&modes, errors, values, sample_share, shrinkage, *arena);
    }
    modes.periodogram = pooled_power(&modes, spectra, parts->fft.size, arena);
    return modes;
}
