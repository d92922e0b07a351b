/* The tables of an FFT, and of the runs that it transforms. */

static Fft plan_fft(int size, Arena *arena) {
    int *order = new_ints(arena, size);
    float *roots = new_floats(arena, 2 * size);
    for (int k = 0; k < size; k++) {
        order[k] = k == 0 ? 0 : order[k / 2] / 2 + k % 2 * size / 2;
        roots[2 * k] = (float)cos(2 * PI * k / size);
        roots[2 * k + 1] = (float)sin(2 * PI * k / size);
    }
    const Fft fft = {size, order, roots};
    return fft;
}

/* `count` runs, spread evenly over `total` values. A start is a multiple of `period` if it can be.
 * Each value is taken from the run in whose middle it lies best. */
static Runs spread_runs(int total, int count, int length, int period, Arena *arena) {
    int *starts = new_ints(arena, count);
    int *borders = new_ints(arena, count + 1);
    for (int run = 0; run < count; run++) {
        const int even = run * (total - length) / larger(count - 1, 1);
        starts[run] = smaller(rounded_up(even, period), total - length);
        if (run > 0) borders[run] = (starts[run - 1] + length + starts[run]) / 2;
    }
    borders[count] = total;
    Runs runs;
    memset(&runs, 0, sizeof runs);
    runs.count = count;
    runs.length = length;
    runs.starts = starts;
    runs.borders = borders;
    return runs;
}

/* A power of half a sine over each run. */
static void plan_tapers(Runs *runs, int power, Arena *arena) {
    const int length = runs->length;
    float *tapers = new_floats(arena, runs->count * length);
    for (int run = 0; run < runs->count; run++) {
        float *taper = tapers + run * length;
        const int *places = runs->places ? runs->places + run * length : NULL;
        if (run > 0 && !places) {
            memcpy(taper, tapers, (size_t)length * sizeof(float));
            continue;
        }
        const int last = places ? places[length - 1] : length - 1;
        double energy = 0;
        for (int i = 0; i < length; i++) {
            const double sine = sin(PI * ((places ? places[i] : i) + 1) / (last + 2));
            taper[i] = (float)(power == 1 ? sine : sine * sine);
            energy += taper[i] * taper[i];
        }
        for (int i = 0; i < length; i++) taper[i] /= (float)sqrt(energy);
    }
    runs->tapers = tapers;
}

static int common_divisor(int a, int b) { return b == 0 ? a : common_divisor(b, a % b); }
