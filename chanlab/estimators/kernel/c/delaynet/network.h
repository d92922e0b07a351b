/* One stage of the network that predicts the delay spectrum. Its layers are circular in delay. */

/* A plane of bins has a margin on both sides, which repeats the bins at its other end. */
typedef struct {
    float *data;
    int count;
    int bins;
    int pitch;
} Planes;

static inline Planes new_planes(Arena *arena, int count, int bins) {
    const int pitch = bins + 2 * PAIR;
    const Planes planes = {new_floats(arena, count * pitch) + PAIR, count, bins, pitch};
    return planes;
}

static inline float *plane_at(Planes planes, int n) { return planes.data + n * planes.pitch; }

/* out = layer(in at 2 * reach + 1 shifts that lie `step` bins apart). */
static void convolve(Layer layer, Planes in, int reach, int step, Planes out) {
    const float *inputs[3 * MAX_WIDTH];
    inputs[0] = NULL; /* there is at least one plane, which the compiler cannot see */
    for (int n = 0; n < in.count; n++) {
        float *plane = plane_at(in, n);
        if (reach > 0) {
            c_store(plane - PAIR, c_load(plane + in.bins - PAIR));
            c_store(plane + in.bins, c_load(plane));
        }
        for (int shift = -reach; shift <= reach; shift++)
            inputs[(shift + reach) * in.count + n] = plane + shift * step;
    }
    apply_layer(layer, inputs, in.bins, out.data, out.pitch);
}

/* state += silu(change + offset), with an offset for each plane unless it is null. */
static void add_activated(Planes state, Planes change, const float *offsets) {
    for (int n = 0; n < state.count; n++) {
        float *own = plane_at(state, n);
        const float *added = plane_at(change, n);
        const float offset = offsets ? offsets[n] : 0;
        for (int b = 0; b < state.bins; b += LANES)
            v_store(own + b, v_add(v_load(own + b), v_silu(v_shift(v_load(added + b), offset))));
    }
}

/* Updates `state`, and writes the stage's outputs to `head`. */
static void run_stage(const Stage *stage, Planes features, const float *conditions, Planes state,
                      Planes head, Arena scratch) {
    const int width = state.count;
    const int bins = state.bins;
    const Planes change = new_planes(&scratch, width, bins);
    convolve(stage->near_bins, features, 2, 1, change);
    add_activated(state, change, NULL);
    convolve(stage->middle_bins, state, 1, larger(bins / 128, 1), change);
    add_activated(state, change, NULL);

    float summary[2 * MAX_WIDTH + CONDITIONS];
    float context[MAX_WIDTH];
    for (int n = 0; n < width; n++) {
        summary[n] = mean_of(plane_at(state, n), bins);
        summary[width + n] = largest_of(plane_at(state, n), bins);
    }
    memcpy(summary + 2 * width, conditions, CONDITIONS * sizeof(float));
    apply_layer_once(stage->context, summary, context);
    convolve(stage->far_bins, state, 1, larger(bins / 36, 2), change);
    add_activated(state, change, context);
    convolve(stage->head, state, 0, 0, head);
}

/* The factor that an output of a head stands for. */
static inline Vec v_factor(Vec head) { return v_exp(v_clamp(v_scale(head, 2), -8, 5)); }
