/* Timing and frequency offsets, as the pilots show them.
 *
 * A delay is a phase that falls over the subcarriers: the slope, in radians a subcarrier. A
 * frequency offset is a phase that grows over the symbols: the turn, in radians a symbol.
 */

/* The prior variance of a turn: that of offsets up to 1 kHz at 30 kHz. */
#define PRIOR_TURN_VAR (0.13f * 0.13f)

typedef struct {
    float radians;
    float uncertainty;                       /* the posterior variance over the prior one */
    Complex at[CHANLAB_MAX_SYMBOLS + LANES]; /* the phasor of each symbol */
} Turn;

static inline int pilot_span(const ChanlabPlan *plan) {
    return plan->pilot_symbols[plan->pilot_symbol_count - 1] - plan->pilot_symbols[0];
}

/* Pilots that are far stronger than the rest are turned down: they hold an interferer. */
static Rows limited_pilots(Rows pilots, Arena *arena) {
    const Rows limited = new_rows(arena, pilots.count, pilots.length);
    Arena scratch = *arena;
    float *gains = new_floats(&scratch, pilots.length);
    mean_powers(pilots, gains);
    const Vec most = v_all(3 * expf(mean_log(gains, pilots.length, TINY)));
    for (int i = 0; i < pilots.length; i += LANES)
        v_store(gains + i, v_min(v_div(most, v_shift(v_load(gains + i), TINY)), v_all(1)));
    scale_rows(pilots, gains, limited);
    return limited;
}

/* The slope of the mean delay. */
static float mean_slope(const Slot *slot) {
    const Lag lag = slot->band->lag;
    if (lag.pilots == 0) return 0;
    const Complex correlation = correlate(slot->limited, slot->limited, lag.pilots, lag.valid);
    return angle_of(correlation) / (float)lag.subcarriers;
}

static Turn turn_by(const ChanlabPlan *plan, float radians, float uncertainty) {
    Turn turn;
    turn.radians = radians;
    turn.uncertainty = uncertainty;
    for (int symbol = 0; symbol < plan->symbols; symbol += LANES) {
        const Cvec z = c_phasor(v_scale(v_load(plan->times + symbol), radians));
        float pairs[PAIR];
        v_zip(pairs, z.re, z.im);
        memcpy(turn.at + symbol, pairs, sizeof pairs);
    }
    return turn;
}

/* The sum of the angles between consecutive pilot symbols. `power` gets the mean squared modulus
 * of their correlations, each of which is a mean over the antennas and positions. */
static float symbol_angles(const ChanlabPlan *plan, Rows rows, const float *weights, float *power) {
    const int antennas = plan->antennas;
    const int pairs = plan->pilot_symbol_count - 1;
    const float values = (float)(antennas * rows.length);
    float angle = 0;
    *power = 0;
    for (int n = 0; n < pairs; n++) {
        const Complex sum =
            correlate(rows_at(rows, antennas, n + 1), rows_at(rows, antennas, n), 0, weights);
        angle += angle_of(sum);
        *power += power_of(complex_of(sum.re / values, sum.im / values)) / (float)pairs;
    }
    return angle;
}

/* The posterior mean, for an angle between the first and the last pilot symbol. */
static Turn posterior_turn(const ChanlabPlan *plan, float angle, float angle_var) {
    const float span = (float)pilot_span(plan);
    if (plan->pilot_symbol_count == 1) return turn_by(plan, 0, 1);
    const float uncertainty = angle_var / (angle_var + PRIOR_TURN_VAR * span * span);
    return turn_by(plan, (1 - uncertainty) * angle / span, uncertainty);
}

static Turn mean_turn(const Slot *slot) {
    const float power = mean_power(slot->limited) + TINY;
    float coherence;
    const float angle = symbol_angles(slot->plan, slot->limited, NULL, &coherence);
    coherence = coherence / power / power;
    const float pairs = (float)(slot->plan->antennas * slot->band->pilots);
    const float angle_var = at_least(1 - coherence, 0) / (2 * pairs * coherence + 1e-6f);
    return posterior_turn(slot->plan, angle, angle_var);
}

/* weight * exp(-j turn) at a pilot symbol. */
static inline Complex turned_back(const ChanlabPlan *plan, const Turn *turn, int pilot_symbol,
                                  float weight) {
    const Complex at = turn->at[plan->pilot_symbols[pilot_symbol]];
    return complex_of(weight * at.re, -weight * at.im);
}

/* weight * exp(j turn) at any symbol. */
static inline Complex turned(const Turn *turn, int symbol, float weight) {
    return complex_of(weight * turn->at[symbol].re, weight * turn->at[symbol].im);
}

typedef struct {
    Rows pilots;
    float slope;
    Turn turn;
} Aligned;

/* The pilots with both offsets off. */
static Aligned align(const Slot *slot, Arena *arena) {
    const ChanlabPlan *plan = slot->plan;
    const Rows pilots = slot->pilots;
    const Aligned aligned = {new_rows(arena, pilots.count, pilots.length), mean_slope(slot),
                             mean_turn(slot)};
    for (int i = 0; i < pilots.length; i += LANES) {
        float positions[LANES];
        for (int n = 0; n < LANES; n++) positions[n] = (float)slot->band->positions[i + n];
        const Cvec in_frequency = c_phasor(v_scale(v_load(positions), -aligned.slope));
        for (int symbol = 0, row = 0; symbol < plan->pilot_symbol_count; symbol++) {
            const Complex in_time = turned_back(plan, &aligned.turn, symbol, 1);
            const Cvec both = c_mul(in_frequency, c_all(in_time.re, in_time.im));
            for (int antenna = 0; antenna < plan->antennas; antenna++, row++)
                row_store(aligned.pilots, row, i, c_mul(row_load(pilots, row, i), both));
        }
    }
    return aligned;
}
