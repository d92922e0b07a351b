/* The tables of `fir` over frequency. Lengths are in subcarriers, so that any pattern of pilots is
 * smoothed with the same bandwidth. */

#define ROLL_OFF 0.2
#define FIRST_ZERO 10.0 /* subcarriers from the peak: it passes delays of a tenth of a symbol */
#define REACH_PER_RB 5
#define SUBCARRIERS_PER_RB 12

/* `outermost` points to that pilot's position, and `inwards` is 1 or -1. */
static void plan_edge(const int *outermost, int inwards, int pilots, int reach, int fitted_span,
                      Edge *edge) {
    int inward[FIR_REACH] = {0};
    float mean = 0;
    for (int i = 0; i < pilots; i++) {
        const int distance = (outermost[i * inwards] - outermost[0]) * inwards;
        if (i >= 3 && distance > fitted_span) break;
        inward[edge->fitted++] = distance;
        mean += (float)distance;
    }
    mean /= (float)edge->fitted;
    float squares = 0;
    for (int i = 0; i < edge->fitted; i++)
        squares += ((float)inward[i] - mean) * ((float)inward[i] - mean);

    /* The pattern goes on with its own first two gaps, which is right for a comb and for pairs. */
    const int gaps[2] = {pilots > 2 ? inward[2] - inward[1] : inward[1], inward[1]};
    for (int distance = gaps[0]; pilots > 1 && distance <= reach;
         distance += gaps[edge->count % 2]) {
        for (int i = 0; i < edge->fitted; i++) {
            const float slope = ((float)inward[i] - mean) / at_least(squares, 0.5f);
            edge->line[edge->count][i] = 1 / (float)edge->fitted - ((float)distance + mean) * slope;
        }
        edge->distances[edge->count++] = distance;
    }
}

/* The distance of a real or virtual pilot from pilot i; out of reach where there is none. */
static int distance_from(const Band *band, int i, int other) {
    const Edge *edges = band->smoothing.edges;
    const int last = band->pilots - 1;
    if (other < -edges[0].count || other > last + edges[1].count) return FIR_REACH + 1;
    int position = band->positions[larger(smaller(other, last), 0)];
    if (other < 0) position -= edges[0].distances[-other - 1];
    if (other > last) position += edges[1].distances[other - last - 1];
    return larger(position - band->positions[i], band->positions[i] - position);
}

/* The taps of pilot i, [2 * FIR_REACH + 1]. `pulse` is the raised cosine at each distance. */
static void plan_taps(const Band *band, int i, const float *pulse, float *taps) {
    float sum = 0;
    float squares = 0;
    for (int n = 0; n <= 2 * FIR_REACH; n++) {
        taps[n] = pulse[smaller(distance_from(band, i, i + n - FIR_REACH), FIR_REACH + 1)];
        sum += taps[n];
        squares += taps[n] * taps[n];
    }
    /* Pilots that lie further apart than the filter is wide stay as they are: it would add noise.
     */
    const int amplifies = sum <= 0 || squares > sum * sum;
    for (int n = 0; n <= 2 * FIR_REACH; n++)
        taps[n] = amplifies ? (n == FIR_REACH ? 1 : 0) : taps[n] / sum;
}

/* Folds the taps on virtual pilots into those on real ones. For small noise, lines through modulus
 * and phase are lines through the complex values. */
static void fold_taps(const Band *band, int i, float *taps) {
    for (int side = 0; side < 2; side++) {
        const Edge *edge = &band->smoothing.edges[side];
        const int inwards = side == 0 ? 1 : -1;
        const int outermost = (side == 0 ? 0 : band->pilots - 1) - i + FIR_REACH;
        for (int added = 0; added < edge->count; added++) {
            const int n = outermost - (added + 1) * inwards;
            if (n < 0 || n > 2 * FIR_REACH) break;
            for (int k = 0; k < edge->fitted; k++)
                taps[outermost + k * inwards] += taps[n] * edge->line[added][k];
            taps[n] = 0;
        }
    }
}

/* `gains` and `overlaps` are the noise of each smoothed pilot, and what it shares with the next. */
static const float *plan_gain(const Band *band, const float *gains, const float *overlaps,
                              Arena *arena) {
    const Interpolation table = band->interpolation;
    float *gain = new_floats(arena, band->subcarriers);
    for (int k = 0; k < band->subcarriers; k++) {
        const int i = table.windows[k / LANES] + table.places[k];
        const float above = table.shares[k];
        const float below = 1 - above;
        gain[k] = below * below * gains[i] + 2 * below * above * overlaps[i] +
                  above * above * gains[i + 1];
    }
    return gain;
}

static float residual_share(const ChanlabPlan *plan, float own_weight, float gain) {
    const TimeFilter *filter = &plan->fir;
    float share = 0;
    for (int s = 0; s < plan->pilot_symbol_count; s++) {
        const int symbol = plan->pilot_symbols[s];
        share += 1 + filter->gain[symbol] * gain;
        for (int n = 0; n < filter->count; n++)
            share -= 2 * filter->to_symbols[symbol][n] * filter->merge[n][s] * own_weight;
    }
    return at_least(share / (float)plan->pilot_symbol_count, 0);
}

static void plan_smoothing(const ChanlabPlan *plan, Band *band, Arena *arena) {
    Smoothing *smoothing = &band->smoothing;
    const int pilots = band->pilots;
    const int rb = rounded_up(band->subcarriers, SUBCARRIERS_PER_RB) / SUBCARRIERS_PER_RB;
    const int reach = smaller(REACH_PER_RB * rb, FIR_REACH);
    /* The lines go through 7, 5 or all 6 pilots of DM-RS type 1 on three or more, two or one RB. */
    const int fitted_span = rb == 1 ? band->subcarriers : reach - 2;
    plan_edge(band->positions, 1, pilots, reach, fitted_span, &smoothing->edges[0]);
    plan_edge(band->positions + pilots - 1, -1, pilots, reach, fitted_span, &smoothing->edges[1]);

    float pulse[FIR_REACH + 2] = {1};
    for (int distance = 1; distance <= reach; distance++) {
        const double x = distance / FIRST_ZERO;
        const double roll = cos(ROLL_OFF * PI * x) / (1 - 4 * ROLL_OFF * ROLL_OFF * x * x);
        pulse[distance] = (float)(sin(PI * x) / (PI * x) * roll);
    }
    for (int i = 0; i < pilots; i++)
        while (smaller(distance_from(band, i, i - smoothing->reach - 1),
                       distance_from(band, i, i + smoothing->reach + 1)) <= reach)
            smoothing->reach++;

    const int length = 2 * smoothing->reach + 1;
    float *table = new_zeros(arena, rounded_up(pilots, LANES) * length);
    float *gains = new_zeros(arena, pilots);
    float *overlaps = new_zeros(arena, pilots);
    float before[2 * PAIR + 1] = {0};
    float own_weight = 0;
    for (int i = 0; i < pilots; i++) {
        float taps[2 * PAIR] = {0};
        plan_taps(band, i, pulse, taps);
        for (int n = 0; n < length; n++)
            table[(i / LANES * length + n) * LANES + i % LANES] =
                taps[FIR_REACH - smoothing->reach + n];
        fold_taps(band, i, taps);
        gains[i] = dot(taps, taps, 2 * PAIR);
        if (i > 0) overlaps[i - 1] = dot(before + 1, taps, 2 * PAIR);
        own_weight += taps[FIR_REACH] / (float)pilots;
        memcpy(before, taps, sizeof taps);
    }
    smoothing->taps = table;
    smoothing->gain = plan_gain(band, gains, overlaps, arena);
    smoothing->residual_share = residual_share(plan, own_weight, mean_of(gains, pilots));
}
