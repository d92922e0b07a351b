/* One band of one slot: where its pilots come from, and where its estimate goes.
 *
 * The steps work on pilots of unit mean power. The scale comes off and goes back on here.
 */

typedef struct {
    const ChanlabPlan *plan;
    const Band *band;
    Rows pilots;
    Rows limited; /* the same, with an interferer turned down */
    float noise_var;
    int noise_given;
    float amplitude;
    float *channel; /* the caller's arrays, from the band's first subcarrier on */
    float *error_var;
    float checksum; /* finite, if all that was written is */
} Slot;

/* A factor for each symbol and each of the rows that stand for an antenna. */
typedef struct {
    Complex of[CHANLAB_MAX_SYMBOLS][CHANLAB_MAX_PILOT_SYMBOLS];
} InTime;

/* The pilots of one symbol, on all antennas. */
static inline Rows rows_at(Rows rows, int antennas, int symbol) {
    return some_rows(rows, symbol * antennas, antennas);
}

/* `count` of the caller's pilots in each row, from `first` on, times `scale`. */
static Rows read_pilots(const Call *call, int first, int count, float scale, Arena *arena) {
    const int antennas = call->plan->antennas;
    const int symbols = call->plan->pilot_symbol_count;
    const Rows rows = new_rows(arena, antennas * symbols, count);
    for (int given = 0; given < rows.count; given++) {
        const float *pairs = call->pilots + 2 * (given * call->plan->pilots + first);
        const int row = given % symbols * antennas + given / symbols;
        int i = 0;
        for (; i + LANES <= count; i += LANES) {
            Cvec z;
            v_unzip(pairs + 2 * i, &z.re, &z.im);
            row_store(rows, row, i, c_scale(z, v_all(scale)));
        }
        for (; i < count; i++)
            row_set(rows, row, i, complex_of(pairs[2 * i] * scale, pairs[2 * i + 1] * scale));
    }
    return rows;
}

/* A term is a row of pairs, which j times itself follows. */
static inline Vec plus_term(Vec sum, const float *term, int pitch, Cvec factor) {
    return v_plus(v_plus(sum, v_load(term), factor.re), v_load(term + pitch), factor.im);
}

/* out = the sum of factors[n] times term n, for `length` floats. */
static void write_symbol(const float *terms, int pitch, const Complex *factors, int count,
                         int length, float *out) {
    const Vec zero = v_all(0);
    const Cvec first = c_all(factors[0].re, factors[0].im);
    int i = 0;
    /* The usual counts have loops of their own, with the factors in registers. */
    if (count == 1)
        for (; i + PAIR <= length; i += PAIR) {
            v_store(out + i, plus_term(zero, terms + i, pitch, first));
            v_store(out + i + LANES, plus_term(zero, terms + i + LANES, pitch, first));
        }
    if (count == 2) {
        const Cvec second = c_all(factors[1].re, factors[1].im);
        const float *others = terms + 2 * pitch;
        for (; i + PAIR <= length; i += PAIR) {
            const Vec low = plus_term(zero, terms + i, pitch, first);
            const Vec high = plus_term(zero, terms + i + LANES, pitch, first);
            v_store(out + i, plus_term(low, others + i, pitch, second));
            v_store(out + i + LANES, plus_term(high, others + i + LANES, pitch, second));
        }
    }
    for (; i < length; i += LANES) {
        Vec sum = zero;
        for (int n = 0; n < count; n++)
            sum = plus_term(sum, terms + 2 * n * pitch + i, pitch,
                            c_all(factors[n].re, factors[n].im));
        if (i + LANES <= length) {
            v_store(out + i, sum);
        } else {
            float last[LANES];
            v_store(last, sum);
            memcpy(out + i, last, (size_t)(length - i) * sizeof(float));
        }
    }
}

/* Writes one antenna's channel. `rows` are [term * antennas + antenna][subcarrier]. */
static void write_channel(Slot *slot, Rows rows, int antenna, const InTime *in_time,
                          Arena scratch) {
    const ChanlabPlan *plan = slot->plan;
    const int count = rows.count / plan->antennas;
    const int pitch = 2 * rows.pitch;
    float *terms = new_floats(&scratch, 2 * count * pitch);
    const Vec amplitude = v_all(slot->amplitude);
    Vec power = v_all(0);
    for (int n = 0; n < count; n++)
        for (int i = 0; i < rows.length; i += LANES) {
            Cvec z = row_load(rows, n * plan->antennas + antenna, i);
            power = v_add(power, c_power(z));
            z = c_scale(z, amplitude);
            v_zip(terms + 2 * n * pitch + 2 * i, z.re, z.im);
            v_zip(terms + (2 * n + 1) * pitch + 2 * i, v_scale(z.im, -1), z.re);
        }
    slot->checksum += v_total(power);

    for (int symbol = 0; symbol < plan->symbols; symbol++) {
        const Complex *factors = in_time->of[symbol];
        float *out = slot->channel + 2 * (antenna * plan->symbols + symbol) * plan->subcarriers;
        for (int n = 0; n < count; n++) slot->checksum += power_of(factors[n]);
        write_symbol(terms, pitch, factors, count, 2 * rows.length, out);
    }
}

/* Writes the error variance of one symbol, as gain * shape[subcarrier] + offset. */
static void write_error_var(Slot *slot, int symbol, float gain, const float *shape, float offset) {
    const int count = slot->band->subcarriers;
    const float power = slot->amplitude * slot->amplitude;
    float *out = slot->error_var + symbol * slot->plan->subcarriers;
    const Vec by = v_all(gain * power);
    const Vec least = v_all(offset * power);
    Vec largest = v_all(0);
    int k = 0;
    for (; k + LANES <= count; k += LANES) {
        const Vec variance = v_plus(least, v_load(shape + k), by);
        v_store(out + k, variance);
        largest = v_max(largest, variance);
    }
    slot->checksum += 0 * v_total(largest);
    for (; k < count; k++) {
        out[k] = (gain * shape[k] + offset) * power;
        slot->checksum += 0 * out[k];
    }
}

/* [row][pilot] to [row][subcarrier], holding the ends. */
static Rows interpolate(Rows rows, const Band *band, Arena *arena) {
    const Interpolation table = band->interpolation;
    const Rows across = new_rows(arena, rows.count, band->subcarriers);
    for (int k = 0; k < across.length; k += LANES) {
        const int window = table.windows[k / LANES];
        const Vec share = v_load(table.shares + k);
        for (int half = 0; half < 2 * rows.count; half++) { /* real and imaginary parts alike */
            const float *from = rows.data + half * rows.pitch + window;
            const Vec below = v_pick(from, table.places + k);
            const Vec above = v_pick(from + 1, table.places + k);
            v_store(across.data + half * across.pitch + k,
                    v_plus(below, v_sub(above, below), share));
        }
    }
    trim_rows(across);
    return across;
}
