/* Whether the pilots hold a channel at all.
 *
 * Descrambled with the wrong sequence they keep their power, and lose all likeness to each other.
 */

/* With fewer pairs of pilots, noise is too often as coherent as a channel. */
#define FEWEST_PAIRS 16
#define LEAST_COHERENCE 0.25f /* of what the pilots' power over the noise would give */

/* For the whole allocation. Without a given noise, also true where a channel is too weak to show. */
static int looks_scrambled(const Slot *slot) {
    const ChanlabPlan *plan = slot->plan;
    const Rows values = slot->limited;
    const int pairs = values.count * (values.length - 2);
    if (pairs < FEWEST_PAIRS) return 0;

    /* Despreading makes direct neighbours equal, so pilots are compared with the next but one. */
    float likeness = sqrtf(power_of(correlate(values, values, 2, NULL))) / (float)pairs;
    if (pilot_span(plan) > 1) {
        const Rows first = rows_at(values, plan->antennas, 0);
        const Rows last = rows_at(values, plan->antennas, plan->pilot_symbol_count - 1);
        const float in_time = sqrtf(power_of(correlate(last, first, 0, NULL)));
        likeness = at_least(likeness, in_time / (float)(first.count * first.length));
    }
    const float power = mean_power(values);
    if (!slot->noise_given) {
        const float by_chance = 3 * sqrtf((float)plan->antennas / (float)pairs);
        return likeness < at_most(by_chance, LEAST_COHERENCE) * power;
    }
    const float signal = power - slot->noise_var;
    return signal > slot->noise_var && likeness < LEAST_COHERENCE * signal;
}
