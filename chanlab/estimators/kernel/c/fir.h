/* `fir`: the estimator that an open gNB ships. Each antenna is on its own.
 *
 * The turn comes off, virtual pilots are added at each edge, and a raised cosine smooths the
 * pilots. Straight lines fill the grid, and the turn goes back on.
 */

/* The turn of one antenna. `turn_var` gets its variance times the channel's power. */
static Turn antenna_turn(const Slot *slot, int antenna, float *turn_var) {
    const ChanlabPlan *plan = slot->plan;
    const TimeFilter *means = &plan->turn_means;
    const int symbols = plan->pilot_symbol_count;
    *turn_var = 0;
    if (symbols == 1) return turn_by(plan, 0, 0);

    float angle = 0;
    float largest_weight = 0;
    Complex sum = complex_of(0, 0);
    for (int n = 0; n + 1 < means->count; n++) {
        sum = complex_of(0, 0);
        for (int late = 1; late < symbols; late++)
            for (int early = 0; early < late; early++) {
                if (means->merge[n + 1][late] == 0 || means->merge[n][early] == 0) continue;
                const Rows a = some_rows(slot->pilots, late * plan->antennas + antenna, 1);
                const Rows b = some_rows(slot->pilots, early * plan->antennas + antenna, 1);
                const Complex term = correlate(a, b, 0, NULL);
                sum = complex_of(sum.re + term.re, sum.im + term.im);
                largest_weight = at_least(largest_weight, means->merge[n + 1][late]);
                largest_weight = at_least(largest_weight, means->merge[n][early]);
            }
        angle += angle_of(sum);
    }
    const float span = means->centres[means->count - 1] - means->centres[0];
    const float pilots = (float)slot->band->pilots;
    const float turn = angle / span;
    *turn_var = slot->noise_var * largest_weight / (pilots * span * span);
    if (pilot_span(plan) > 1) return turn_by(plan, turn, 0);

    /* The turn between adjacent symbols is carried across the whole slot, and its noise with it.
     * So it counts only as far as it stands two standard errors out of that noise. */
    const float power = sqrtf(power_of(sum)) / pilots + TINY;
    const float inflation = 1 + slot->noise_var / (2 * power);
    const float threshold = 4 * *turn_var * inflation / power;
    const float share = turn * turn > threshold ? 1 - threshold / (turn * turn) : 0;
    *turn_var *= share * inflation;
    return turn_by(plan, share * turn, 0);
}

/* From straight lines through the modulus and the unwrapped phase of the outer pilots, for LANES
 * rows at a time. `outermost` is a position in the rows, and `inwards` is 1 or -1. */
static void add_virtual_pilots(Rows rows, const Edge *edge, int outermost, int inwards) {
    for (int first = 0; first < rows.count; first += LANES) {
        int lane_rows[LANES];
        for (int n = 0; n < LANES; n++) lane_rows[n] = smaller(first + n, rows.count - 1);
        Vec moduli[FIR_REACH];
        Vec phases[FIR_REACH];
        for (int i = 0; i < edge->fitted; i++) {
            const float *re = rows.data + outermost + i * inwards;
            const Cvec z = c_of(v_gather(re, lane_rows, 2 * rows.pitch),
                                v_gather(re + rows.pitch, lane_rows, 2 * rows.pitch));
            moduli[i] = v_sqrt(c_power(z));
            phases[i] = c_angle(z);
            if (i == 0) continue;
            const Vec jump = v_scale(v_sub(phases[i], phases[i - 1]), (float)(0.5 / PI));
            phases[i] = v_minus(phases[i], v_round(jump), v_all((float)(2 * PI)));
        }
        for (int added = 0; added < edge->count; added++) {
            Vec modulus = v_all(0);
            Vec phase = v_all(0);
            for (int i = 0; i < edge->fitted; i++) {
                modulus = v_plus(modulus, moduli[i], v_all(edge->line[added][i]));
                phase = v_plus(phase, phases[i], v_all(edge->line[added][i]));
            }
            float z[PAIR];
            c_store(z, c_scale(c_phasor(phase), modulus));
            const int position = outermost - (added + 1) * inwards;
            for (int n = 0; n < LANES; n++)
                row_set(rows, lane_rows[n], position, complex_of(z[n], z[LANES + n]));
        }
    }
}

/* `extended` has room for virtual pilots on both sides. Two rows share each load of the taps. */
static Rows smooth_pilots(Rows extended, const Smoothing *smoothing, Arena *arena) {
    const Rows smooth = new_rows(arena, extended.count, extended.length);
    const int reach = smoothing->reach;
    for (int row = 0; row < extended.count; row += 2) {
        const int other = smaller(row + 1, extended.count - 1);
        const float *taps = smoothing->taps;
        for (int i = 0; i < extended.length; i += LANES) {
            Cvec a = c_all(0, 0);
            Cvec b = a;
            for (int at = i - reach; at <= i + reach; at++, taps += LANES) {
                a = c_plus_real(a, row_load(extended, row, at), v_load(taps));
                b = c_plus_real(b, row_load(extended, other, at), v_load(taps));
            }
            row_store(smooth, row, i, a);
            row_store(smooth, other, i, b);
        }
    }
    return smooth;
}

/* The energy of one antenna's pilots less their estimate. */
static float residual_energy(const Slot *slot, Rows smooth, int antenna, const InTime *in_time,
                             Arena scratch) {
    const ChanlabPlan *plan = slot->plan;
    const Rows estimate = new_rows(&scratch, 1, smooth.length);
    Vec sum = v_all(0);
    for (int n = 0; n < plan->pilot_symbol_count; n++) {
        const Complex *factors = in_time->of[plan->pilot_symbols[n]];
        combine_rows(smooth, antenna, plan->antennas, factors, plan->fir.count, estimate, 0);
        for (int i = 0; i < smooth.length; i += LANES) {
            const Cvec pilot = row_load(slot->pilots, n * plan->antennas + antenna, i);
            sum = v_add(sum, c_power(c_sub(pilot, row_load(estimate, 0, i))));
        }
    }
    return v_total(sum);
}

/* The noise that passes, plus whatever the residual holds beyond noise. */
static void write_fir_error_var(Slot *slot, float energy, float turn_var) {
    const ChanlabPlan *plan = slot->plan;
    const Smoothing *smoothing = &slot->band->smoothing;
    const float count = (float)(slot->pilots.count * slot->pilots.length);
    const float by_chance = smoothing->residual_share + sqrtf(smoothing->residual_share / count);
    const float distortion = at_least(energy / count - slot->noise_var * by_chance, 0);
    if (plan->fir.count > 1) turn_var = 0; /* a line through the symbols corrects the turn */
    for (int symbol = 0; symbol < plan->symbols; symbol++) {
        const float drift = turn_var * plan->times[symbol] * plan->times[symbol];
        const float noise_error = slot->noise_var * plan->fir.gain[symbol];
        write_error_var(slot, symbol, noise_error, smoothing->gain, distortion + drift);
    }
}

static void run_fir(Slot *slot, Arena scratch) {
    const ChanlabPlan *plan = slot->plan;
    const Band *band = slot->band;
    const TimeFilter *filter = &plan->fir;
    const int antennas = plan->antennas;

    Rows merged = new_rows(&scratch, filter->count * antennas, band->pilots + PAIR);
    for (int row = 0; row < merged.count; row++)
        for (int i = 0; i < PAIR; i += LANES) row_store(merged, row, i, c_all(0, 0));
    merged.data += PAIR; /* leaves room for the virtual pilots below the band */
    merged.length -= PAIR;
    Turn *turns = (Turn *)take(&scratch, (size_t)antennas * sizeof(Turn));
    float turn_var = 0;
    for (int a = 0; a < antennas; a++) {
        float own_var;
        turns[a] = antenna_turn(slot, a, &own_var);
        turn_var += own_var / (float)antennas;
        for (int n = 0; n < filter->count; n++) {
            Complex factors[CHANLAB_MAX_PILOT_SYMBOLS];
            int first = 0;
            int terms = 0;
            while (filter->merge[n][first] == 0) first++;
            for (int s = first; s < plan->pilot_symbol_count && filter->merge[n][s] != 0; s++)
                factors[terms++] = turned_back(plan, &turns[a], s, filter->merge[n][s]);
            combine_rows(slot->pilots, first * antennas + a, antennas, factors, terms, merged,
                         n * antennas + a);
        }
    }

    add_virtual_pilots(merged, &band->smoothing.edges[0], 0, 1);
    add_virtual_pilots(merged, &band->smoothing.edges[1], band->pilots - 1, -1);
    const Rows smooth = smooth_pilots(merged, &band->smoothing, &scratch);
    const Rows across = interpolate(smooth, band, &scratch);

    float energy = 0;
    for (int a = 0; a < antennas; a++) {
        InTime in_time;
        for (int symbol = 0; symbol < plan->symbols; symbol++)
            for (int n = 0; n < filter->count; n++)
                in_time.of[symbol][n] = turned(&turns[a], symbol, filter->to_symbols[symbol][n]);
        write_channel(slot, across, a, &in_time, scratch);
        energy += residual_energy(slot, smooth, a, &in_time, scratch);
    }
    write_fir_error_var(slot, energy, turn_var);
}
