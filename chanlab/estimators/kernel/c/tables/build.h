/* Checks a model and a layout, and builds their plan. */

static int within(int value, int low, int high) { return low <= value && value <= high; }

static int ascending(const int *positions, int count, int first, int stop) {
    if (count > 0 && !positions) return 0;
    for (int i = 0; i < count; i++)
        if (!within(positions[i], i > 0 ? positions[i - 1] + 1 : first, stop - 1)) return 0;
    return 1;
}

static int is_sound_model(const ChanlabModel *model) {
    if (model->family == CHANLAB_FIR) return 1;
    Network network;
    return model->family == CHANLAB_DELAYNET && model->weights &&
           within(model->width, 1, MAX_WIDTH) && within(model->stages, 2, MAX_STAGES) &&
           within(model->bins, 64, MAX_BINS) && (model->bins & (model->bins - 1)) == 0 &&
           within(model->longest_part, PAIR, smaller(MAX_PART, model->bins / 2)) &&
           read_network(model, &network);
}

static int is_sound_layout(const ChanlabLayout *layout) {
    const int subcarriers = layout->subcarriers;
    const double prefix = layout->cyclic_prefix;
    return within(subcarriers, 1, CHANLAB_MAX_SUBCARRIERS) &&
           within(layout->symbols, 1, CHANLAB_MAX_SYMBOLS) &&
           within(layout->antennas, 1, CHANLAB_MAX_ANTENNAS) &&
           within(layout->pilot_symbol_count, 1, CHANLAB_MAX_PILOT_SYMBOLS) &&
           within(layout->pilot_count, 1, subcarriers) &&
           within(layout->precoder_edge_count, 0, subcarriers - 1) &&
           ascending(layout->pilot_symbols, layout->pilot_symbol_count, 0, layout->symbols) &&
           ascending(layout->pilot_subcarriers, layout->pilot_count, 0, subcarriers) &&
           ascending(layout->precoder_edges, layout->precoder_edge_count, 1, subcarriers) &&
           (prefix == 0 || (prefix >= 1.0 / 150 && prefix <= 1));
}

static int check_request(const ChanlabModel *model, const ChanlabLayout *layout) {
    if (!model || !layout || !is_sound_model(model)) return CHANLAB_BAD_ARGUMENT;
    if (!is_sound_layout(layout)) return CHANLAB_BAD_LAYOUT;
    const int count = count_groups(layout);
    Stretch stretch = no_stretch();
    for (int n = 0; n < count && model->family == CHANLAB_DELAYNET; n++) {
        stretch = next_stretch(layout, count, n, stretch);
        if (widest_cell(layout, stretch) > MAX_CELL_WIDTH) return CHANLAB_BAD_LAYOUT;
    }
    return CHANLAB_OK;
}

static const Band *build_band(const ChanlabPlan *plan, const ChanlabLayout *layout, Stretch stretch,
                              Arena *arena) {
    Band *band = (Band *)memset(take(arena, sizeof(Band)), 0, sizeof(Band));
    int *positions = new_ints(arena, stretch.pilots);
    for (int i = 0; i < stretch.pilots; i++)
        positions[i] =
            layout->pilot_subcarriers[stretch.first_pilot + i] - stretch.first_subcarrier;
    band->subcarriers = stretch.subcarriers;
    band->pilots = stretch.pilots;
    band->positions = positions;
    band->lag = plan_lag(band, longest_step(layout), arena);
    band->interpolation = plan_interpolation(band, arena);
    band->pieces = plan_pieces(band, arena);
    band->thresholds = plan_thresholds(band, plan->antennas * plan->pilot_symbol_count);
    if (plan->model.family == CHANLAB_FIR) {
        plan_smoothing(plan, band, arena);
        return band;
    }
    plan_cells(plan, band, longest_step(layout), arena);
    if (plan->model.profiles)
        band->cells.profile_periodograms =
            plan_profile_periodograms(plan, &band->cells.parts, arena);
    return band;
}

static void build_groups(ChanlabPlan *plan, const ChanlabLayout *layout, Arena *arena) {
    const int count = count_groups(layout);
    Group *groups = (Group *)take(arena, (size_t)count * sizeof(Group));
    Stretch before = no_stretch();
    const Band *band = NULL;
    for (int n = 0; n < count; n++) {
        const Stretch stretch = next_stretch(layout, count, n, before);
        if (!same_layout(layout, stretch, before)) band = build_band(plan, layout, stretch, arena);
        const Group group = {stretch.first_subcarrier, stretch.first_pilot, band};
        groups[n] = group;
        before = stretch;
    }
    plan->group_count = count;
    plan->groups = groups;
}

static void build_delaynet(ChanlabPlan *plan, Arena *arena) {
    const int bins = plan->model.bins;
    read_network(&plan->model, &plan->network);
    plan_time_modes(plan);
    plan->fft = plan_fft(bins, arena);
    float *cycles = new_floats(arena, bins);
    for (int b = 0; b < bins; b++) cycles[b] = (float)bin_cycle(b, bins);
    plan->bin_cycles = cycles;
    if (plan->model.profiles) plan->profile_transforms = plan_profile_transforms(plan, arena);
}

static const ChanlabPlan *build_plan(const ChanlabModel *model, const ChanlabLayout *layout,
                                     Arena *arena) {
    ChanlabPlan *plan = (ChanlabPlan *)memset(take(arena, sizeof *plan), 0, sizeof *plan);
    plan->model = *model;
#if WITH_AVX2
    plan->avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#endif
    plan->descrambled = layout->descrambled;
    plan->subcarriers = layout->subcarriers;
    plan->symbols = layout->symbols;
    plan->antennas = layout->antennas;
    plan->pilots = layout->pilot_count;
    plan->pilot_symbol_count = layout->pilot_symbol_count;
    double middle = 0;
    for (int n = 0; n < layout->pilot_symbol_count; n++) {
        plan->pilot_symbols[n] = layout->pilot_symbols[n];
        middle += (double)layout->pilot_symbols[n] / layout->pilot_symbol_count;
    }
    for (int symbol = 0; symbol < layout->symbols; symbol++)
        plan->times[symbol] = (float)(symbol - middle);

    plan_time_filters(plan);
    if (model->family == CHANLAB_DELAYNET) build_delaynet(plan, arena);
    build_groups(plan, layout, arena);
    plan->scratch_bytes = scratch_bytes(plan);
    return plan;
}
