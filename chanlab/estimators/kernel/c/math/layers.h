/* Layers of a network. A feature is a plane of floats, with one for each position. */

/* A power as an input of about unit size. */
static inline Vec v_feature(Vec power) { return v_scale(v_log(v_shift(power, 1e-3f)), 1.0f / 3); }
static inline float feature_of(float power) { return logf(power + 1e-3f) / 3; }

/* out[output][position], from the planes that `inputs` points to. A convolution points to each
 * plane several times, at a shift. Four outputs at PAIR positions stay in registers. */
static void apply_layer(Layer layer, const float *const *inputs, int positions, float *out,
                        int pitch) {
    for (int first = 0; first < layer.outputs; first += 4) {
        int outputs[4]; /* the last one is repeated where fewer than four are left */
        const float *weights[4];
        for (int n = 0; n < 4; n++) {
            outputs[n] = smaller(first + n, layer.outputs - 1);
            weights[n] = layer.weights + outputs[n] * layer.inputs;
        }
        for (int i = 0; i < positions; i += PAIR) {
            /* A complex vector serves here as two real ones. */
            Cvec a = c_all(layer.bias[outputs[0]], layer.bias[outputs[0]]);
            Cvec b = c_all(layer.bias[outputs[1]], layer.bias[outputs[1]]);
            Cvec c = c_all(layer.bias[outputs[2]], layer.bias[outputs[2]]);
            Cvec d = c_all(layer.bias[outputs[3]], layer.bias[outputs[3]]);
            for (int k = 0; k < layer.inputs; k++) {
                const Cvec x = c_load(inputs[k] + i);
                a = c_plus_real(a, x, v_all(weights[0][k]));
                b = c_plus_real(b, x, v_all(weights[1][k]));
                c = c_plus_real(c, x, v_all(weights[2][k]));
                d = c_plus_real(d, x, v_all(weights[3][k]));
            }
            c_store(out + outputs[0] * pitch + i, a);
            c_store(out + outputs[1] * pitch + i, b);
            c_store(out + outputs[2] * pitch + i, c);
            c_store(out + outputs[3] * pitch + i, d);
        }
    }
}

/* For one position. */
static void apply_layer_once(Layer layer, const float *inputs, float *out) {
    memcpy(out, layer.bias, (size_t)layer.outputs * sizeof(float));
    for (int n = 0; n < layer.outputs; n++) {
        const float *weights = layer.weights + n * layer.inputs;
        int k = layer.inputs / LANES * LANES;
        float sum = dot(weights, inputs, k);
        for (; k < layer.inputs; k++) sum += weights[k] * inputs[k];
        out[n] += sum;
    }
}

/* Returns [output][padded(positions)]. */
static float *apply_perceptron(const Perceptron *perceptron, const float *const *inputs,
                               int positions, Arena *arena) {
    const int pitch = padded(positions);
    const int width = perceptron->hidden.outputs;
    float *out = new_floats(arena, perceptron->last.outputs * pitch);
    Arena scratch = *arena;
    float *hidden = new_floats(&scratch, width * pitch);
    const float **planes = (const float **)take(&scratch, (size_t)width * sizeof *planes);
    apply_layer(perceptron->hidden, inputs, positions, hidden, pitch);
    for (int n = 0; n < width; n++) {
        float *plane = hidden + n * pitch;
        for (int i = 0; i < positions; i += LANES) v_store(plane + i, v_silu(v_load(plane + i)));
        planes[n] = plane;
    }
    apply_layer(perceptron->last, planes, positions, out, pitch);
    return out;
}

static inline float *constant_plane(Arena *arena, int positions, float value) {
    float *plane = new_floats(arena, positions);
    fill(plane, positions, value);
    return plane;
}
