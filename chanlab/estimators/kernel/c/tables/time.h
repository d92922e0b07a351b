/* The tables over the symbols of a slot. They are written into a plan that is zero. */

/* Each pilot symbol by itself, or adjacent ones in pairs: a line through two adjacent symbols
 * would amplify their noise. */
static void plan_means(const ChanlabPlan *plan, int paired, TimeFilter *filter) {
    const int *symbols = plan->pilot_symbols;
    for (int n = 0; n < plan->pilot_symbol_count; n++, filter->count++) {
        float *weights = filter->merge[filter->count];
        if (paired && n + 1 < plan->pilot_symbol_count && symbols[n + 1] == symbols[n] + 1) {
            filter->centres[filter->count] = (float)symbols[n] + 0.5f;
            weights[n] = 0.5f;
            weights[++n] = 0.5f;
        } else {
            filter->centres[filter->count] = (float)symbols[n];
            weights[n] = 1;
        }
    }
}

/* Straight lines through the means. Beyond the outer ones they go on, unless they are `held`. */
static void plan_lines(const ChanlabPlan *plan, int held, TimeFilter *filter) {
    const float *centres = filter->centres;
    for (int symbol = 0, n = 0; symbol < plan->symbols; symbol++) {
        float *to_symbols = filter->to_symbols[symbol];
        if (n + 2 < filter->count && centres[n + 1] < (float)symbol) n++;
        to_symbols[n] = 1;
        if (filter->count > 1) {
            const float fraction = ((float)symbol - centres[n]) / (centres[n + 1] - centres[n]);
            to_symbols[n + 1] = held ? at_most(at_least(fraction, 0), 1) : fraction;
            to_symbols[n] = 1 - to_symbols[n + 1];
        }
        for (int mean = 0; mean < filter->count; mean++)
            for (int s = 0; s < plan->pilot_symbol_count; s++) {
                const float weight = to_symbols[mean] * filter->merge[mean][s];
                filter->gain[symbol] += weight * weight;
            }
    }
}

static void plan_time_filters(ChanlabPlan *plan) {
    const int count = plan->pilot_symbol_count;
    plan_means(plan, 0, &plan->held);
    plan_lines(plan, 1, &plan->held);
    plan_means(plan, pilot_span(plan) > 1, &plan->turn_means);
    if (plan->model.average_in_time) {
        plan->fir.count = 1;
        for (int n = 0; n < count; n++) plan->fir.merge[0][n] = 1 / (float)count;
    } else {
        plan_means(plan, 1, &plan->fir);
    }
    plan_lines(plan, 0, &plan->fir);
}

/* Jakes' correlation, J0(x), by its series. Here x is below 5. */
static double jakes(double x) {
    double term = 1;
    double sum = 1;
    for (int k = 1; k < 20; k++) {
        term *= -x * x / (4.0 * k * k);
        sum += term;
    }
    return sum;
}

typedef double Polynomials[MAX_TIME_MODES][CHANLAB_MAX_PILOT_SYMBOLS];
typedef double Square[MAX_TIME_MODES][MAX_TIME_MODES];

/* Orthonormal over the pilot symbols, by Gram and Schmidt. */
static void plan_polynomials(const ChanlabPlan *plan, int modes, Polynomials rows) {
    const int count = plan->pilot_symbol_count;
    for (int mode = 0; mode < modes; mode++) {
        double *row = rows[mode];
        for (int n = 0; n < count; n++)
            row[n] = mode == 0 ? 1 : rows[mode - 1][n] * plan->times[plan->pilot_symbols[n]];
        for (int other = 0; other <= mode; other++) {
            double overlap = 0;
            for (int n = 0; n < count; n++) overlap += row[n] * rows[other][n];
            for (int n = 0; n < count; n++)
                row[n] = other < mode ? row[n] - overlap * rows[other][n] : row[n] / sqrt(overlap);
        }
    }
}

#define RIDGE 1e-9

/* Of matrix + RIDGE I, which is positive definite, by Gauss and Jordan. */
static void invert(int size, Square matrix, Square inverse) {
    memcpy(inverse, matrix, sizeof(Square));
    for (int i = 0; i < size; i++) inverse[i][i] += RIDGE;
    for (int k = 0; k < size; k++) {
        const double pivot = inverse[k][k];
        inverse[k][k] = 1;
        for (int j = 0; j < size; j++) inverse[k][j] /= pivot;
        for (int i = 0; i < size; i++) {
            if (i == k) continue;
            const double factor = inverse[i][k];
            inverse[i][k] = 0;
            for (int j = 0; j < size; j++) inverse[i][j] -= factor * inverse[k][j];
        }
    }
}

/* The Wiener filter from the modes to each symbol, for one largest Doppler shift. */
static void plan_shift(ChanlabPlan *plan, Polynomials analysis, int shift) {
    TimeModes *time = &plan->time_modes;
    const int modes = time->count;
    /* From 2e-4 to 0.06 cycles a symbol: 6 to 1700 Hz at 30 kHz. */
    const double cycles = 2e-4 * pow(300, shift / (DOPPLER_SHIFTS - 1.0));
    double correlation[CHANLAB_MAX_SYMBOLS];
    for (int lag = 0; lag < plan->symbols; lag++) correlation[lag] = jakes(2 * PI * cycles * lag);

    double to_modes[CHANLAB_MAX_SYMBOLS][MAX_TIME_MODES] = {{0}};
    Square covariance = {{0}};
    Square inverse;
    for (int m = 0; m < modes; m++)
        for (int n = 0; n < plan->pilot_symbol_count; n++)
            for (int symbol = 0; symbol < plan->symbols; symbol++) {
                const int lag = symbol - plan->pilot_symbols[n];
                to_modes[symbol][m] += correlation[larger(lag, -lag)] * analysis[m][n];
            }
    for (int m = 0; m < modes; m++) {
        for (int k = 0; k < modes; k++)
            for (int n = 0; n < plan->pilot_symbol_count; n++)
                covariance[m][k] += analysis[m][n] * to_modes[plan->pilot_symbols[n]][k];
        time->log_powers[m][shift] = (float)log(fmax(covariance[m][m], RIDGE) / covariance[0][0]);
    }
    invert(modes, covariance, inverse);

    for (int symbol = 0; symbol < plan->symbols; symbol++) {
        double synthesis[MAX_TIME_MODES] = {0};
        for (int m = 0; m < modes; m++)
            for (int k = 0; k < modes; k++) synthesis[m] += to_modes[symbol][k] * inverse[k][m];
        /* One pilot symbol shows nothing of the speed, so its value is held rather than shrunk. */
        if (modes == 1) synthesis[0] = 1;
        double unexplained = 1;
        for (int m = 0; m < modes; m++) {
            unexplained -= 2 * to_modes[symbol][m] * synthesis[m];
            for (int k = 0; k < modes; k++)
                unexplained += synthesis[k] * covariance[k][m] * synthesis[m];
            time->synthesis[symbol][m][shift] = (float)synthesis[m];
        }
        time->unexplained[symbol][shift] = (float)fmax(unexplained, 0);
    }
}

static void plan_time_modes(ChanlabPlan *plan) {
    TimeModes *time = &plan->time_modes;
    time->count = smaller(plan->pilot_symbol_count, MAX_TIME_MODES);
    Polynomials analysis;
    plan_polynomials(plan, time->count, analysis);
    for (int mode = 0; mode < time->count; mode++)
        for (int n = 0; n < plan->pilot_symbol_count; n++)
            time->analysis[mode][n] = (float)analysis[mode][n];
    for (int shift = 0; shift < DOPPLER_SHIFTS; shift++) plan_shift(plan, analysis, shift);
}
