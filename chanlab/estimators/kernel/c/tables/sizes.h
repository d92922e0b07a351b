/* Upper bounds on the memory that is taken. Sizes are counted in floats.
 * What is never taken is never touched, so a loose bound costs no time. */

#define SMALL_THINGS 16384 /* arrays of a few values, and the gaps that alignment leaves */

static size_t rows_size(int count, int length) {
    return 2 * (size_t)count * (size_t)padded(length);
}
static size_t lanes_size(int length) { return (size_t)PAIR * (size_t)padded(length); }

static size_t profiles_size(const ChanlabModel *model) {
    const int used = model->family == CHANLAB_DELAYNET && model->profiles;
    return used ? lanes_size(PROFILE_GROUPS * model->bins) : 0;
}

static size_t band_size(const ChanlabModel *model, const ChanlabLayout *layout, Stretch stretch) {
    const size_t per_subcarrier = (size_t)padded(stretch.subcarriers);
    const size_t of_stages = sizeof(Band) / sizeof(float) + 4 * MAX_BINS + 12 * per_subcarrier;
    if (model->family == CHANLAB_FIR) return of_stages + (2 * FIR_REACH + 4) * per_subcarrier;
    const size_t steering = rows_size(widest_cell(layout, stretch), model->bins + 2 * PAIR);
    return of_stages + 8 * per_subcarrier + steering + profiles_size(model);
}

static size_t plan_bytes(const ChanlabModel *model, const ChanlabLayout *layout) {
    const int count = count_groups(layout);
    size_t size = 8 * MAX_BINS + profiles_size(model);
    Stretch before = no_stretch();
    for (int n = 0; n < count; n++) {
        const Stretch stretch = next_stretch(layout, count, n, before);
        if (!same_layout(layout, stretch, before)) size += band_size(model, layout, stretch);
        before = stretch;
    }
    return size * sizeof(float) + sizeof(ChanlabPlan) + (size_t)count * sizeof(Group);
}

/* For `whiten` on so many rows of so many values. */
static size_t whiten_size(const Runs *runs, int rows, int length) {
    const int size = rounded_up(runs->length, LANES);
    const size_t tableau = lanes_size((2 * size + rounded_up(rows, LANES)) / LANES * size);
    const size_t results =
        rows_size(rows + 1, length) + rows_size(rows + 1, runs->count * runs->fft.size);
    return tableau + results + rows_size(rows, size) + 4 * lanes_size(runs->fft.size);
}

/* The guard, or the measurement of the noise, which takes less. */
static size_t stages_size(const Band *band, int rows) {
    return rows_size(3 * rows + 8, band->pilots) + lanes_size(band->pilots) +
           whiten_size(&band->pieces, rows, band->pilots) +
           rows_size(3 * rows + 2, band->subcarriers);
}

static size_t fir_size(const Band *band, int rows) {
    return rows_size(2 * rows + 1, band->pilots + PAIR) + rows_size(3 * rows, band->subcarriers);
}

static size_t delaynet_size(const ChanlabModel *model, const Band *band, int rows) {
    const Cells *cells = &band->cells;
    const Runs *parts = &cells->parts;
    const int span = cells->count * cells->width;
    const size_t in_cells = rows_size(rows * (cells->places + 4) + 32, cells->count);
    const size_t spectra = rows_size(3 * rows + 4, parts->count * model->bins);
    const size_t network =
        rows_size(model->width + 16, model->bins + 2 * PAIR) + profiles_size(model);
    const size_t solves = lanes_size((parts->length + 2) * (parts->length + 2) / 2) +
                          whiten_size(parts, rows, cells->count);
    const size_t output = lanes_size(span + cells->count) + rows_size(4 * rows + 2, span);
    return in_cells + spectra + network + solves + output;
}

static size_t scratch_bytes(const ChanlabPlan *plan) {
    const int rows = plan->antennas * plan->pilot_symbol_count;
    size_t most = 0;
    for (int n = 0; n < plan->group_count; n++) {
        const Band *band = plan->groups[n].band;
        const size_t family = plan->model.family == CHANLAB_FIR
                                  ? fir_size(band, rows)
                                  : delaynet_size(&plan->model, band, rows);
        const size_t stages = stages_size(band, rows);
        if (family > most) most = family;
        if (stages > most) most = stages;
    }
    return (most + rows_size(4 * rows + 1, plan->pilots) + SMALL_THINGS) * sizeof(float);
}
