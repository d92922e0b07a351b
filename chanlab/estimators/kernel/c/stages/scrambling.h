/* Whether the pilots hold a channel at all.
 *
 * Descrambled with the wrong sequence they keep their power, but are no longer correlated.
 */

/* With fewer pairs of pilots, noise is too often as coherent as a channel. */
#define FEWEST_PAIRS 16
#define LEAST_COHERENCE 0.25f /* of what the pilots' power over the noise would give */
/* The sequences of two symbols have nearly the same seed. Under a wrong one, they can be 0.6 alike.
 */
#define LEAST_COHERENCE_IN_TIME 0.7f

/* For the whole allocation. Without a given noise, also true where a channel is too weak to show.
 */
static int looks_scrambled(const Slot *slot) {
    const ChanlabPlan *plan = slot->plan;
    const Rows values = slot->limited;
    const int pairs = values.count * (values.length - 2);
    if (pairs < FEWEST_PAIRS) return 0;

    /* Despreading makes direct neighbours equal, so pilots are compared with the next but one. */
    const float correlation = sqrtf(power_of(correlate(values, values, 2, NULL))) / (float)pairs;
    float signal = mean_power(values);
    if (slot->noise_given) {
        signal -= slot->noise_var;
        if (signal <= slot->noise_var || correlation >= LEAST_COHERENCE * signal) return 0;
    } else {
        const float by_chance = 3 * sqrtf((float)plan->antennas / (float)pairs);
        if (correlation >= at_most(by_chance, LEAST_COHERENCE) * signal) return 0;
    }
    if (pilot_span(plan) <= 1) return 1;

    /* A channel with very late paths differs from pilot to pilot, but stays the same in time. */
    const Rows first = rows_at(values, plan->antennas, 0);
    const Rows last = rows_at(values, plan->antennas, plan->pilot_symbol_count - 1);
    const float in_time = sqrtf(power_of(correlate(last, first, 0, NULL)));
    return in_time / (float)(first.count * first.length) < LEAST_COHERENCE_IN_TIME * signal;
}
