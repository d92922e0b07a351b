/* The Wiener filter of each pair of an antenna mode and a time mode, LANES pairs at a time.
 *
 *     channel = A diag(s) A^H C^-1 y
 *
 * for a pair's delay spectrum s, the cells y, their covariance C and the steering matrix A.
 */

/* The spectra, [bin][LANES], of the pairs from `first` on. `gains` is each pair's power. */
static void set_lane_spectra(const Spectrum *spectrum, const float *gains, float strongest,
                             int bins, float *spectra) {
    const Vec gain = v_load(gains);
    const Vec of_strong = v_mul(gain, v_min(v_scale(gain, 1 / strongest), v_all(1)));
    const Vec of_weak = v_sub(gain, of_strong);
    for (int b = 0; b < bins; b++) {
        const Vec strong = v_scale(of_strong, spectrum->strong[b]);
        v_store(spectra + b * LANES, v_plus(strong, of_weak, v_all(spectrum->weak[b])));
    }
}

/* From the cells of one part, [cell][PAIR], to its paths, [bin][PAIR]. */
static void find_paths(const Runs *parts, int part, const float *cells, const float *all_weights,
                       const float *spectra, const float *lags, float *paths, Arena scratch) {
    const int start = parts->starts[part];
    const int size = rounded_up(parts->length, 2);
    float *weights = new_floats(&scratch, parts->length);
    memcpy(weights, all_weights + start, (size_t)parts->length * sizeof(float));
    float *x = new_lanes(&scratch, size);
    c_store(x + (size - 1) * PAIR, c_all(0, 0));
    for (int c = 0; c < parts->length; c++)
        c_store(x + c * PAIR, c_scale(c_load(cells + (start + c) * PAIR), v_all(weights[c])));
    solve_in_lanes(lags, weights, size, x, scratch);
    transform_run(parts, part, x, weights, paths);
    for (int b = 0; b < parts->fft.size; b++)
        c_store(paths + b * PAIR, c_scale(c_load(paths + b * PAIR), v_load(spectra + b * LANES)));
}

/* The channel that those paths give in the part's own stretch of [subcarrier][PAIR]. */
static void add_up_paths(const Cells *cells, int part, const float *paths, float *channel,
                         Arena scratch) {
    const Runs parts = cells->parts;
    const Fft fft = parts.fft;
    const int width = cells->width;
    float *x = new_lanes(&scratch, fft.size);
    for (int place = 0; place < width; place++) {
        const float *steering = cells->steering + 2 * place * fft.size;
        for (int b = 0; b < fft.size; b++) {
            const Cvec factor = c_all(steering[2 * b], steering[2 * b + 1]);
            c_store(fft_input(fft, x, -b), c_mul(c_load(paths + b * PAIR), factor));
        }
        fft_run(fft, x);
        const int start = parts.starts[part];
        const int stop = parts.borders[part + 1];
        for (int c = parts.borders[part]; c < stop; c++)
            c_store(channel + (c * width + place) * PAIR, c_load(x + (c - start) * PAIR));
    }
}

/* From [pair][cell] to [pair][subcarrier]. A pair with the gain `strongest` has the strong
 * spectrum, and weaker ones tend to the weak spectrum. */
static Rows filter_modes(const Band *band, Rows modes, const float *weights,
                         const Spectrum *spectrum, const float *gains, float strongest,
                         Arena *arena) {
    const Cells *cells = &band->cells;
    const Fft fft = cells->parts.fft;
    const Rows filtered = new_rows(arena, modes.count, band->subcarriers);
    Arena scratch = *arena;
    float *spectra = new_floats(&scratch, fft.size * LANES);
    float *lags = new_lanes(&scratch, fft.size);
    float *paths = new_lanes(&scratch, fft.size);
    float *lanes = new_lanes(&scratch, cells->count);
    float *channel = new_lanes(&scratch, cells->count * cells->width);
    const int written = cells->count * cells->width;
    for (int k = written; k < rounded_up(written, LANES); k++)
        c_store(channel + k * PAIR, c_all(0, 0));

    for (int first = 0; first < modes.count; first += LANES) {
        set_lane_spectra(spectrum, gains + first, strongest, fft.size, spectra);
        for (int b = 0; b < fft.size; b++)
            c_store(fft_input(fft, lags, -b), c_of(v_load(spectra + b * LANES), v_all(0)));
        fft_run(fft, lags);
        v_store(lags, v_scale(v_load(lags), 1 + LOADING));
        to_lanes(modes, first, lanes);
        for (int part = 0; part < cells->parts.count; part++) {
            find_paths(&cells->parts, part, lanes, weights, spectra, lags, paths, scratch);
            add_up_paths(cells, part, paths, channel, scratch);
        }
        from_lanes(channel, band->subcarriers, filtered, first, 0);
    }
    return filtered;
}
