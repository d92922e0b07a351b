/* From the pilots to cells in unit noise, with the timing and the frequency offset off. */

typedef struct {
    Rows modes; /* [time mode * antennas + antenna][cell] */
    CellNoise noise;
    float noise_std; /* of a cell's noise, which was divided out */
    float slope;
    Turn turn;
    float middle; /* of the occupied delays, from the mean delay, in cycles a cell */
} Centred;

/* [place * rows + row][cell]. */
static Rows cell_members(const Slot *slot, Arena *arena) {
    const Cells *cells = &slot->band->cells;
    const Rows pilots = slot->pilots;
    const Rows members = new_rows(arena, cells->places * pilots.count, cells->count);
    for (int place = 0; place < cells->places; place++)
        for (int c = 0; c < cells->count; c += LANES) {
            int indices[LANES];
            memcpy(indices, cells->members + place * padded(cells->count) + c, sizeof indices);
            for (int row = 0; row < pilots.count; row++) {
                const float *re = real_parts(pilots, row);
                const Cvec z =
                    c_of(v_gather(re, indices, 1), v_gather(re + pilots.pitch, indices, 1));
                row_store(members, place * pilots.count + row, c, z);
            }
        }
    return members;
}

/* The mean of each cell with the slope off, over `noise_std`; and, unless `within_var` is null, the
 * variance within it. */
static Rows cell_means(const Cells *cells, Rows members, float slope, float noise_std,
                       float *within_var, Arena *arena) {
    const int places = cells->places;
    const Rows means = new_rows(arena, members.count / places, cells->count);
    float within[2][MAX_CELL_WIDTH];
    for (int place = 0; place < places; place += LANES) {
        const Cvec z = c_phasor(v_scale(v_load(cells->offsets + place), -slope));
        v_store(within[0] + place, z.re);
        v_store(within[1] + place, z.im);
    }
    const float values = (float)(members.count * larger(places - 1, 1));
    for (int c = 0; c < cells->count; c += LANES) {
        const Vec scale = v_scale(v_load(cells->present + c), 1 / noise_std);
        const Vec radians = v_scale(v_counting(c), -slope * (float)cells->width);
        const Cvec derotation = c_scale(c_phasor(radians), scale);
        Vec scatter = v_all(0);
        for (int row = 0; row < means.count; row++) {
            Cvec mean = c_all(0, 0);
            for (int place = 0; place < places; place++) {
                const Cvec member = row_load(members, place * means.count + row, c);
                mean = c_plus(mean, member, c_all(within[0][place], within[1][place]));
            }
            mean = c_scale(mean, v_all(1 / (float)places));
            row_store(means, row, c, c_mul(mean, derotation));
            for (int place = 0; within_var && place < places; place++) {
                const Cvec member = row_load(members, place * means.count + row, c);
                const Cvec gap =
                    c_minus_conj(member, mean, c_all(within[0][place], within[1][place]));
                scatter = v_add(scatter, c_power(gap));
            }
        }
        if (within_var)
            v_store(within_var + c, v_mul(v_scale(scatter, 1 / values), v_mul(scale, scale)));
    }
    return means;
}

/* Averages [part][bin] over the parts, and writes the result to each of them. */
static void pool_parts(float *values, int parts, int bins) {
    for (int b = 0; b < bins; b += LANES) {
        Vec sum = v_all(0);
        for (int part = 0; part < parts; part++) sum = v_add(sum, v_load(values + part * bins + b));
        sum = v_scale(sum, 1 / (float)parts);
        for (int part = 0; part < parts; part++) v_store(values + part * bins + b, sum);
    }
}

/* [part][bin], alike in all parts: near 1 where the spectra stand out of the noise, else near 0. */
static float *occupancy(Rows spectra, const Runs *parts, Arena *arena) {
    float *occupied = new_floats(arena, spectra.length);
    mean_powers(spectra, occupied);
    pool_parts(occupied, parts->count, parts->fft.size);
    const Vec noise = v_all(1 + 2.5f / sqrtf((float)(spectra.count * parts->count)));
    for (int b = 0; b < spectra.length; b += LANES) {
        const Vec share = v_div(noise, v_shift(v_load(occupied + b), 1e-6f));
        v_store(occupied + b, v_max(v_sub(v_all(1), share), v_all(1e-3f)));
    }
    return occupied;
}

/* The turn, and the middle of the delays, from the occupied bins. */
static void locate(const Slot *slot, Rows means, Centred *centred, Arena scratch) {
    const ChanlabPlan *plan = slot->plan;
    const Runs *parts = &slot->band->cells.parts;
    const int bins = parts->fft.size;
    const Rows spectra = spectra_of(means, parts, TAPERED, centred->noise.weights, &scratch);
    float *occupied = occupancy(spectra, parts, &scratch);

    float power;
    const float angle = symbol_angles(plan, spectra, occupied, &power);
    const float energy = sqrtf(power) * (float)(plan->antennas * parts->count * parts->length);
    centred->turn = posterior_turn(plan, angle, 1 / (energy + 1e-6f));

    for (int b = 0; b < bins; b += LANES)
        v_store(occupied + b, v_mul(v_load(occupied + b), v_load(occupied + b)));
    const float total = mean_of(occupied, bins) * (float)bins + 1;
    centred->middle = dot(occupied, plan->bin_cycles, bins) / total;
}

static Centred centre(const Slot *slot, Arena *arena) {
    const ChanlabPlan *plan = slot->plan;
    const Cells *cells = &slot->band->cells;
    const TimeModes *time = &plan->time_modes;
    Centred centred;
    centred.modes = new_rows(arena, time->count * plan->antennas, cells->count);
    float *within_var = new_floats(arena, cells->count);
    centred.noise.within_var = within_var;
    centred.noise.weights = new_floats(arena, cells->count);
    Arena scratch = *arena;

    /* The noise variances, over the pilots' power, that single precision can work with. */
    const float power = mean_power(slot->pilots) + 1e-12f;
    const float noise_var = at_most(at_least(slot->noise_var, 1e-6f * power), 1e3f * power);
    centred.noise_std = sqrtf(noise_var / (float)cells->places);

    const float slope = mean_slope(slot);
    const Rows members = cell_members(slot, &scratch);
    Rows means = cell_means(cells, members, slope, centred.noise_std, within_var, &scratch);
    const float *residual = roughness(means, &scratch);
    weigh_cells(slot, centred.noise, residual, 0, scratch);
    locate(slot, means, &centred, scratch);

    /* Averaging a cell weakens a path by its distance from the centre. A weak path counts as much
     * as a strong one, so the centre moves from the mean delay to the middle of the occupied ones.
     */
    centred.slope = slope - (float)(2 * PI) / (float)cells->width * centred.middle;
    means = cell_means(cells, members, centred.slope, centred.noise_std, NULL, &scratch);
    for (int mode = 0; mode < time->count; mode++) {
        Complex factors[CHANLAB_MAX_PILOT_SYMBOLS];
        for (int n = 0; n < plan->pilot_symbol_count; n++)
            factors[n] = turned_back(plan, &centred.turn, n, time->analysis[mode][n]);
        for (int a = 0; a < plan->antennas; a++)
            combine_rows(means, a, plan->antennas, factors, plan->pilot_symbol_count, centred.modes,
                         mode * plan->antennas + a);
    }
    return centred;
}
