/* One slot, in the order of the signal: the scale, precoder groups, the family, the guard. */

/* Relative to the pilots' power: what single precision can still tell from 0 and infinity. */
static inline float usable_noise(float noise_var) {
    return at_most(at_least(noise_var, 1e-10f), 1e10f);
}

/* The mean power of the caller's pilots, or -1 if it is no number or out of range. */
static float given_power(const Call *call) {
    const ChanlabPlan *plan = call->plan;
    const float *values = call->pilots;
    const int count = 2 * plan->antennas * plan->pilot_symbol_count * plan->pilots;
    const int whole = count / LANES * LANES; /* the caller's array has no room after it */
    float energy = dot(values, values, whole);
    for (int i = whole; i < count; i++) energy += values[i] * values[i];
    const float power = energy / (float)(count / 2);
    if (!is_finite(power) || power > 1e30f) return -1;
    if (power >= 1e-30f) return power;
    for (int i = 0; i < count; i++)
        if (values[i] != 0) return -1;
    return 0;
}

static int needs_limited_pilots(const Slot *slot) {
    const ChanlabModel *model = &slot->plan->model;
    return model->family == CHANLAB_DELAYNET || model->guard || !slot->noise_given;
}

static void read_slot(const Call *call, int first, int count, Slot *slot, Arena *arena) {
    slot->pilots = read_pilots(call, first, count, 1 / slot->amplitude, arena);
    slot->limited = needs_limited_pilots(slot) ? limited_pilots(slot->pilots, arena) : slot->pilots;
}

/* The part of the whole allocation that lies under one precoder. */
static Slot group_of(const Call *call, const Slot *whole, int n, Arena *arena) {
    const Group *group = &call->plan->groups[n];
    Slot slot = *whole;
    slot.band = group->band;
    slot.channel += 2 * group->first_subcarrier;
    slot.error_var += group->first_subcarrier;
    if (call->plan->group_count > 1)
        read_slot(call, group->first_pilot, group->band->pilots, &slot, arena);
    return slot;
}

/* The mean over the groups. It leaves out what hits only some of the pilots. */
static float measured_noise_var(const Call *call, const Slot *whole, Arena arena) {
    float sum = 0;
    for (int n = 0; n < call->plan->group_count; n++) {
        Arena scratch = arena;
        const Slot slot = group_of(call, whole, n, &scratch);
        const Aligned aligned = align(&slot, &scratch);
        sum += usable_noise(measure_noise(aligned.pilots, slot.band, &scratch).floor);
    }
    return sum / (float)call->plan->group_count;
}

static unsigned run_groups(const Call *call, Slot *whole, Arena arena) {
    const ChanlabPlan *plan = call->plan;
    unsigned warnings = 0;
    for (int n = 0; n < plan->group_count; n++) {
        Arena scratch = arena;
        Slot slot = group_of(call, whole, n, &scratch);
        if (plan->model.family == CHANLAB_FIR)
            run_fir(&slot, scratch);
        else
            run_delaynet(&slot, scratch);
        if (plan->model.guard) warnings |= run_guard(&slot, scratch);
        whole->checksum = slot.checksum;
    }
    /* Nothing is known of a scrambled slot's channel, and that explains its other warnings. */
    if (plan->model.guard && (whole->noise_given || plan->descrambled) && looks_scrambled(whole)) {
        raise_error_var(whole, plan->subcarriers, 1, NULL);
        return CHANLAB_SCRAMBLING;
    }
    return warnings;
}

static int run_slot(const Call *call) {
    const ChanlabPlan *plan = call->plan;
    const float power = given_power(call);
    if (power < 0) return CHANLAB_BAD_VALUES;
    call->report->noise_var = at_least(call->noise_var, 0);
    call->report->warnings = 0;
    if (power == 0) {
        const size_t grid = (size_t)(plan->symbols * plan->subcarriers) * sizeof(float);
        memset(call->channel, 0, 2 * (size_t)plan->antennas * grid);
        memset(call->error_var, 0, grid);
        return CHANLAB_OK;
    }

    Arena scratch = call->scratch;
    Slot whole;
    memset(&whole, 0, sizeof whole);
    whole.plan = plan;
    whole.noise_given = call->noise_var >= 0;
    whole.amplitude = sqrtf(power);
    whole.channel = call->channel;
    whole.error_var = call->error_var;
    read_slot(call, 0, plan->pilots, &whole, &scratch);
    if (whole.noise_given) {
        whole.noise_var = usable_noise(call->noise_var / power);
    } else {
        whole.noise_var = measured_noise_var(call, &whole, scratch);
        call->report->noise_var = whole.noise_var * power;
    }
    call->report->warnings = run_groups(call, &whole, scratch);
    return is_finite(whole.checksum) ? CHANLAB_OK : CHANLAB_BAD_VALUES;
}
