/* The weights of `delaynet`, in the order in which they are stored; and its delay profiles. */

typedef struct {
    const float *weights;
    int available;
    int taken; /* it goes on counting past the end, so that a wrong count can be refused */
} Reader;

static const float *next_weights(Reader *reader, int count) {
    reader->taken += count;
    return reader->taken <= reader->available ? reader->weights + reader->taken - count : NULL;
}

static float next_weight(Reader *reader) {
    const float *weight = next_weights(reader, 1);
    return weight ? *weight : 0;
}

static Layer next_layer(Reader *reader, int inputs, int outputs) {
    Layer layer = {inputs, outputs, NULL, NULL};
    layer.weights = next_weights(reader, inputs * outputs);
    layer.bias = next_weights(reader, outputs);
    return layer;
}

static Perceptron next_perceptron(Reader *reader, int inputs, int width, int outputs) {
    Perceptron perceptron;
    perceptron.hidden = next_layer(reader, inputs, width);
    perceptron.last = next_layer(reader, width, outputs);
    return perceptron;
}

/* Returns whether the model has just the weights that its settings call for. */
static int read_network(const ChanlabModel *model, Network *network) {
    Reader reader = {model->weights, model->weight_count, 0};
    const int width = model->width;
    const int hinted = model->profiles ? 1 : 0;
    network->noise_correction = next_perceptron(&reader, 2 * (2 * NOISE_REACH + 1) + 4, 24, 2);
    network->rough_shrinkage = next_perceptron(&reader, 6, 24, 1);
    network->shrinkage = next_perceptron(&reader, 6, 24, 1);
    network->doppler_log_prior = next_weights(&reader, DOPPLER_SHIFTS);
    network->doppler_log_trust = next_weight(&reader);
    network->turn_var = next_weight(&reader);
    network->variance_factors = next_perceptron(&reader, CONDITIONS + 3, VARIANCE_WIDTH, 2);
    for (int n = 0; n < model->stages; n++) {
        Stage *stage = &network->stages[n];
        stage->near_bins = next_layer(&reader, 5 * (FEATURES + 2 * hinted), width);
        stage->middle_bins = next_layer(&reader, 3 * width, width);
        stage->far_bins = next_layer(&reader, 3 * width, width);
        stage->context = next_layer(&reader, 2 * width + CONDITIONS, width);
        stage->head = next_layer(&reader, width, 1 + hinted);
    }
    network->weak_head = next_layer(&reader, width, 1);
    if (hinted) {
        network->profile_log_trust = next_weight(&reader);
        network->profile_taps = next_weights(&reader, PROFILE_TABLES * PROFILE_TAPS * 2);
    }
    return reader.taken == reader.available;
}

/* The transforms of the profiles, which have a mean of 1. The second half of a group is negated,
 * so that the real part of a product with two other real rows is the sum of two convolutions.
 * The RMS delay spreads are 0.001 to 0.074 cycles a cell: 6 to 410 ns in NR at 30 kHz. */
static const float *plan_profile_transforms(const ChanlabPlan *plan, Arena *arena) {
    const Fft fft = plan->fft;
    float *transforms = new_zeros(arena, PROFILE_GROUPS * fft.size * PAIR);
    for (int profile = 0; profile < PROFILES; profile++) {
        float *group = transforms + profile / PAIR * fft.size * PAIR;
        const int lane = profile % PAIR;
        const float *tap =
            plan->network.profile_taps + profile / PROFILE_SPREADS * PROFILE_TAPS * 2;
        const float spread = (float)(profile % PROFILE_SPREADS + 1) / 1000;
        for (int n = 0; n < PROFILE_TAPS; n++, tap += 2) { /* a tap is shared between two bins */
            const float place = at_most(at_least(tap[0] * spread, 0), 1) * (float)fft.size;
            const float power = tap[1] * (float)(lane < LANES ? fft.size : -fft.size);
            const int below = (int)place;
            fft_input(fft, group, below)[lane] += power * ((float)below + 1 - place);
            fft_input(fft, group, below + 1)[lane] += power * (place - (float)below);
        }
    }
    for (int g = 0; g < PROFILE_GROUPS; g++) fft_run(fft, transforms + g * fft.size * PAIR);
    return transforms;
}

/* The mean tapered periodogram of each profile: its convolution with that of the taper. */
static const float *plan_profile_periodograms(const ChanlabPlan *plan, const Runs *parts,
                                              Arena *arena) {
    const Fft fft = plan->fft;
    float *periodograms = new_lanes(arena, PROFILE_GROUPS * fft.size);
    float window[MAX_BINS] = {0};
    for (int lag = 0; lag < parts->length; lag++) {
        const float overlap = dot(parts->tapers, parts->tapers + lag, parts->length - lag);
        window[lag] += overlap / (float)fft.size;
        if (lag > 0) window[fft.size - lag] += overlap / (float)fft.size;
    }
    for (int g = 0; g < PROFILE_GROUPS; g++) {
        const float *transforms = plan->profile_transforms + g * fft.size * PAIR;
        float *x = periodograms + g * fft.size * PAIR;
        for (int f = 0; f < fft.size; f++)
            c_store(fft_input(fft, x, -f),
                    c_scale(c_load(transforms + f * PAIR), v_all(window[f])));
        fft_run(fft, x);
        for (int b = 0; b < fft.size; b++) {
            const Cvec z = c_load(x + b * PAIR);
            c_store(x + b * PAIR, c_of(v_max(z.re, v_all(0)), v_max(v_scale(z.im, -1), v_all(0))));
        }
    }
    return periodograms;
}
