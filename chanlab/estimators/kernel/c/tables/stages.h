/* The tables of the stages: lags, interpolation, the guard's pieces and its thresholds. */

#define LONGEST_PIECE 48  /* pilots */
#define PATTERN_PERIOD 4  /* runs that start at multiples of this are alike in both DM-RS types */
#define FALSE_ALARMS 2e-5 /* of each test, in a slot of noise alone */
#define FALSE_HITS 2e-3   /* the share of clean pilots that may be taken for disturbed ones */

/* In subcarriers: samples of the channel that lie further apart confuse plausible delays. These
 * span 2.33 cyclic prefixes: one for the channel, and the rest for timing. */
static int longest_step(const ChanlabLayout *layout) {
    const double prefix = layout->cyclic_prefix == 0 ? 1.0 / 14 : layout->cyclic_prefix;
    return larger(1, (int)(1 / (2.33 * prefix)));
}

/* The commonest distance between pilots that are `pilots` apart, and the share that has it. */
static int commonest_distance(const Band *band, int pilots, float *share, Arena scratch) {
    const int pairs = band->pilots - pilots;
    int *counts = new_ints(&scratch, band->subcarriers);
    for (int i = 0; i < pairs; i++) counts[band->positions[i + pilots] - band->positions[i]]++;
    int commonest = 0;
    for (int k = 1; k < band->subcarriers; k++)
        if (counts[k] > counts[commonest]) commonest = k;
    *share = (float)counts[commonest] / (float)pairs;
    return commonest;
}

/* The longest lag that is not ambiguous, or else that between neighbours. */
static Lag plan_lag(const Band *band, int step, Arena *arena) {
    float *valid = new_zeros(arena, band->pilots);
    Lag lag = {0, 0, valid};
    float best = -1;
    for (int pilots = 1; pilots <= smaller(step, band->pilots - 1); pilots++) {
        float share;
        const int distance = commonest_distance(band, pilots, &share, *arena);
        const float merit = distance <= step ? (float)distance * share : 0;
        if (merit > best) {
            best = merit;
            lag.pilots = pilots;
            lag.subcarriers = distance;
        }
    }
    for (int i = 0; i + lag.pilots < band->pilots; i++)
        valid[i] = band->positions[i + lag.pilots] - band->positions[i] == lag.subcarriers ? 1 : 0;
    return lag;
}

static Interpolation plan_interpolation(const Band *band, Arena *arena) {
    const int *positions = band->positions;
    int *windows = new_ints(arena, band->subcarriers / LANES + 1);
    int *places = new_ints(arena, band->subcarriers);
    float *shares = new_zeros(arena, band->subcarriers);
    for (int k = 0, below = 0; k < band->subcarriers; k++) {
        if (below + 1 < band->pilots && positions[below + 1] == k) below++;
        if (k % LANES == 0) windows[k / LANES] = below;
        places[k] = below - windows[k / LANES];
        if (below + 1 < band->pilots && k > positions[below])
            shares[k] =
                (float)(k - positions[below]) / (float)(positions[below + 1] - positions[below]);
    }
    const Interpolation table = {windows, places, shares};
    return table;
}

/* Short runs keep every matrix of the guard small, and take any pilot positions. */
static Runs plan_pieces(const Band *band, Arena *arena) {
    const int count = (band->pilots + LONGEST_PIECE - 1) / LONGEST_PIECE;
    const int length = smaller(band->pilots, LONGEST_PIECE);
    Runs pieces = spread_runs(band->pilots, count, length, PATTERN_PERIOD, arena);
    int *places = new_ints(arena, count * length);
    int raster = 0;
    int furthest = 0;
    for (int i = 0; i < count * length; i++) {
        const int *positions = band->positions + pieces.starts[i / length];
        places[i] = positions[i % length] - positions[0];
        raster = common_divisor(places[i], raster);
        furthest = larger(furthest, places[i]);
    }
    raster = larger(raster, 1);
    for (int i = 0; i < count * length; i++) places[i] /= raster;
    const int span = furthest / raster + 1;
    if (span > length) pieces.places = places;

    int bins = LANES;
    while (2 * bins < 3 * span && bins < MAX_BINS) bins *= 2;
    pieces.fft = plan_fft(bins, arena);
    plan_tapers(&pieces, 2, arena);
    return pieces;
}

static double log_factorial(int n) {
    double product = 1;
    if (n > 20) return (n + 0.5) * log(n) - n + 0.5 * log(2 * PI) + 1 / (12.0 * n); /* Stirling */
    for (int k = 2; k <= n; k++) product *= k;
    return log(product);
}

/* The mean power that `count` values of unit noise exceed with a probability below a half.
 * Their sum exceeds x as often as a Poisson variable of mean x stays below `count`. The logarithm
 * of that is concave, so Newton's method converges. */
static float chance_level(int count, double probability) {
    double x = count + sqrt(-2.0 * count * log(probability));
    for (int n = 0; n < 6; n++) {
        double term = 1;
        double sum = 1; /* over its largest term */
        for (int k = count - 1; k > 0 && term > 1e-9; k--) {
            term *= k / x;
            sum += term;
        }
        const double log_tail = (count - 1) * log(x) - x - log_factorial(count - 1) + log(sum);
        x += (log_tail - log(probability)) * sum;
    }
    return (float)(x / count);
}

static Thresholds plan_thresholds(const Band *band, int rows) {
    const int snapshots = band->pieces.count * rows;
    const int bins = band->pieces.fft.size;
    Thresholds thresholds;
    thresholds.at_a_delay = chance_level(snapshots, FALSE_ALARMS / bins);
    thresholds.at_a_pilot = chance_level(rows, FALSE_ALARMS / band->pilots);
    thresholds.overall = chance_level(rows * band->pilots, FALSE_ALARMS);
    thresholds.rough_pilot = chance_level(rows, FALSE_HITS);
    return thresholds;
}
