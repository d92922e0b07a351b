/* The cells of `delaynet`, and the parts that they are solved in.
 *
 * A cell is as wide as it can be while the cells still tell all plausible delays apart: six
 * subcarriers in NR. A pattern has a bit for each subcarrier of a cell that holds a pilot.
 */

#define LEAST_OVERLAP 10 /* cells, or a quarter of a part */
/* The share of the delay bins that lies before the mean delay. Channels have their tail after it.
 */
#define EARLY_SHARE 0.42

/* The spacing of the raster that `count` positions lie on. */
static int raster_of(const int *positions, int count) {
    int raster = 0;
    for (int i = 1; i < count; i++) raster = common_divisor(positions[i] - positions[0], raster);
    return larger(raster, 1);
}

/* Of those that are not empty; the first, where several are as common. */
static uint64_t commonest_pattern(const uint64_t *patterns, int count) {
    uint64_t commonest = 0;
    int most = 0;
    for (int c = 0; c + most < count; c++) {
        if (patterns[c] == 0 || patterns[c] == commonest) continue;
        int alike = 0;
        for (int other = c; other < count; other++) alike += patterns[other] == patterns[c];
        if (alike > most) {
            most = alike;
            commonest = patterns[c];
        }
    }
    return commonest;
}

/* Sets the width, count and places of the cells, and returns their pattern. A width is taken only
 * if nine in ten pilots lie in cells of one pattern. `patterns` gets that of each cell. */
static uint64_t choose_width(Band *band, int step, uint64_t *patterns) {
    Cells *cells = &band->cells;
    for (cells->width = larger(step, raster_of(band->positions, band->pilots));; cells->width--) {
        cells->count = rounded_up(band->subcarriers, cells->width) / cells->width;
        memset(patterns, 0, (size_t)cells->count * sizeof *patterns);
        for (int i = 0; i < band->pilots; i++)
            patterns[band->positions[i] / cells->width] |= (uint64_t)1
                                                           << band->positions[i] % cells->width;
        const uint64_t pattern = commonest_pattern(patterns, cells->count);
        int regular = 0;
        cells->places = 0;
        for (int k = 0; k < cells->width; k++) cells->places += (int)(pattern >> k & 1);
        for (int c = 0; c < cells->count; c++) regular += (patterns[c] & pattern) == pattern;
        if (regular * cells->places >= 0.9 * band->pilots) return pattern;
    }
}

static double bin_cycle(int bin, int bins) {
    const double cycles = (double)bin / bins;
    return cycles < 1 - EARLY_SHARE ? cycles : cycles - 1;
}

static const float *plan_steering(const Cells *cells, int bins, Arena *arena) {
    float *steering = new_floats(arena, 2 * cells->width * bins);
    for (int b = 0; b < bins; b++) {
        const double radians = -2 * PI * bin_cycle(b, bins) / cells->width;
        const double step_re = cos(radians);
        const double step_im = sin(radians);
        double re[MAX_CELL_WIDTH] = {1};
        double im[MAX_CELL_WIDTH] = {0};
        for (int k = 1; k < cells->width; k++) {
            re[k] = re[k - 1] * step_re - im[k - 1] * step_im;
            im[k] = re[k - 1] * step_im + im[k - 1] * step_re;
        }
        double mean_re = 0;
        double mean_im = 0;
        for (int place = 0; place < cells->places; place++) {
            mean_re += re[(int)cells->offsets[place]] / cells->places;
            mean_im += im[(int)cells->offsets[place]] / cells->places;
        }
        const double power = mean_re * mean_re + mean_im * mean_im;
        for (int k = 0; k < cells->width; k++) {
            steering[2 * (k * bins + b)] = (float)((re[k] * mean_re + im[k] * mean_im) / power);
            steering[2 * (k * bins + b) + 1] = (float)((im[k] * mean_re - re[k] * mean_im) / power);
        }
    }
    return steering;
}

static void plan_cells(const ChanlabPlan *plan, Band *band, int step, Arena *arena) {
    Cells *cells = &band->cells;
    uint64_t *patterns = (uint64_t *)take(arena, (size_t)band->subcarriers * sizeof(uint64_t));
    const uint64_t pattern = choose_width(band, step, patterns);

    float *offsets = new_zeros(arena, cells->places);
    float *present = new_zeros(arena, cells->count);
    int *members = new_ints(arena, cells->places * padded(cells->count));
    int places[MAX_CELL_WIDTH];
    for (int k = 0, place = 0; k < cells->width; k++) {
        places[k] = place;
        if (pattern >> k & 1) offsets[place++] = (float)k;
    }
    for (int c = 0; c < cells->count; c++) present[c] = (patterns[c] & pattern) == pattern ? 1 : 0;
    for (int i = 0; i < band->pilots; i++) {
        const int c = band->positions[i] / cells->width;
        const int k = band->positions[i] % cells->width;
        if (pattern >> k & 1) members[places[k] * padded(cells->count) + c] = i;
    }
    cells->offsets = offsets;
    cells->present = present;
    cells->members = members;
    cells->steering = plan_steering(cells, plan->fft.size, arena);

    const int longest = plan->model.longest_part;
    const int length = smaller(cells->count, longest);
    const int advance = longest - smaller(LEAST_OVERLAP, longest / 4);
    const int count = 1 + rounded_up(cells->count - length, advance) / advance;
    cells->parts = spread_runs(cells->count, count, length, 1, arena);
    cells->parts.fft = plan->fft;
    plan_tapers(&cells->parts, 1, arena);
}
