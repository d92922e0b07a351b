/* Runs an exported model on unusual layouts and values, in memory of exactly the stated size.
 * It is built with the sanitizers. Prints the number of results, and of error codes. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

#define CHECK(condition)                                                                           \
    if (!(condition)) {                                                                            \
        fprintf(stderr, "line %d: %s\n", __LINE__, #condition);                                    \
        exit(1);                                                                                   \
    }

enum {
    NOISE,
    SMOOTH,
    CONSTANT,
    SPIKE,
    SMALL,
    LARGE,
    ZEROS,
    NOT_A_NUMBER,
    INFINITE,
    HUGE_ONES,
    KINDS
};

static int results, refusals;

static int below(int count) { return rand() % count; }

static float value(int kind, size_t i, size_t count) {
    const float noise = (float)below(2001) / 1000 - 1;
    const int odd_one = i == count / 2;
    switch (kind) {
    case NOISE:
        return noise + 0.01f;
    case SMOOTH:
        return (i / 70 % 2 ? 1 : -1) + 0.01f * noise;
    case CONSTANT:
        return 1;
    case SPIKE:
        return odd_one ? 1e12f : 0;
    case SMALL:
        return 1e-14f * (noise + 2);
    case LARGE:
        return 1e12f * (noise + 2);
    case ZEROS:
        return 0;
    case NOT_A_NUMBER:
        return odd_one ? NAN : noise;
    case INFINITE:
        return odd_one ? INFINITY : noise;
    default:
        return 3e38f;
    }
}

/* Out of alignment, and full of NaN. */
static char *dirty(size_t bytes) { return (char *)memset(malloc(bytes + 1), 0xff, bytes + 1) + 1; }

static void try_layout(const ChanlabModel *model, const ChanlabLayout *layout, int first,
                       int stop) {
    const size_t plan_bytes = chanlab_plan_bytes(model, layout);
    char *memory = dirty(plan_bytes);
    const ChanlabPlan *plan;
    const int planned = chanlab_plan(model, layout, memory, plan_bytes, &plan);
    CHECK(planned == (plan_bytes ? CHANLAB_OK : CHANLAB_BAD_LAYOUT));
    for (int kind = first; planned == CHANLAB_OK && kind < stop; kind++) {
        const size_t antennas = (size_t)layout->antennas;
        const size_t count =
            2 * antennas * (size_t)(layout->pilot_symbol_count * layout->pilot_count);
        const size_t grid = (size_t)(layout->symbols * layout->subcarriers);
        const size_t bytes = chanlab_scratch_bytes(plan);
        float *pilots = malloc(count * sizeof(float));
        float *channel = malloc(2 * antennas * grid * sizeof(float));
        float *error_var = malloc(grid * sizeof(float));
        char *scratch = dirty(bytes);
        for (size_t i = 0; i < count; i++) pilots[i] = value(kind, i, count);
        const float noises[] = {1e-4f, CHANLAB_MEASURE_NOISE, 0, 0.3f, 3e38f};
        const float noise = noises[kind <= SMOOTH ? below(2) : below(5)];

        CHECK(chanlab_estimate(plan, pilots, noise, channel, error_var, NULL, scratch, bytes - 1) ==
              CHANLAB_TOO_LITTLE_MEMORY);
        CHECK(chanlab_estimate(plan, pilots, NAN, channel, error_var, NULL, scratch, bytes) ==
              CHANLAB_BAD_VALUES);
        const int status =
            chanlab_estimate(plan, pilots, noise, channel, error_var, NULL, scratch, bytes);
        if (status == CHANLAB_OK) {
            CHECK(kind <= ZEROS);
            for (size_t i = 0; i < 2 * antennas * grid; i++) CHECK(isfinite(channel[i]));
            for (size_t i = 0; i < grid; i++) CHECK(isfinite(error_var[i]) && error_var[i] >= 0);
            results++;
        } else {
            CHECK(status == CHANLAB_BAD_VALUES && kind > SMOOTH && kind != ZEROS);
            refusals++;
        }
        free(pilots);
        free(channel);
        free(error_var);
        free(scratch - 1);
    }
    free(memory - 1);
}

/* Every `period`-th of `count` positions, less some at random. At least one is left. */
static int *positions(int count, int period, int gaps, int most, int *found) {
    int *all = malloc((size_t)count * sizeof(int));
    *found = 0;
    for (int k = below(period < count ? period : count); k < count && *found < most; k += period)
        if (!*found || !gaps || below(3)) all[(*found)++] = k;
    return realloc(all, (size_t)*found * sizeof(int));
}

static void try_random_layout(const ChanlabModel *model) {
    const int periods[] = {1, 1, 2, 2, 3, 6, 12, 40, 100};
    const double prefixes[] = {0, 0, 0.25, 1, 1.0 / 149};
    const int edges[] = {7, 31, 55};
    ChanlabLayout layout = {0};
    layout.subcarriers = 1 + below(below(3) ? 60 : 400);
    layout.symbols = 1 + below(CHANLAB_MAX_SYMBOLS);
    layout.antennas = 1 + below(below(4) ? 3 : CHANLAB_MAX_ANTENNAS);
    int *symbols = positions(layout.symbols, 1 + below(5), 1, 8, &layout.pilot_symbol_count);
    int *pilots =
        positions(layout.subcarriers, periods[below(9)], !below(3), 400, &layout.pilot_count);
    layout.pilot_symbols = symbols;
    layout.pilot_subcarriers = pilots;
    layout.precoder_edges = edges;
    layout.precoder_edge_count = below(3) ? 0 : below(4);
    layout.cyclic_prefix = prefixes[below(5)];
    layout.descrambled = below(2);
    try_layout(model, &layout, 0, KINDS);
    free(symbols);
    free(pilots);
}

static void try_the_largest(const ChanlabModel *model) {
    const int symbols[] = {0, 1, 4, 5, 8, 9, 12, 13};
    static int pilots[CHANLAB_MAX_SUBCARRIERS];
    for (int k = 0; k < CHANLAB_MAX_SUBCARRIERS; k++) pilots[k] = k;
    ChanlabLayout layout = {.subcarriers = CHANLAB_MAX_SUBCARRIERS,
                            .symbols = CHANLAB_MAX_SYMBOLS,
                            .antennas = CHANLAB_MAX_ANTENNAS,
                            .pilot_symbol_count = CHANLAB_MAX_PILOT_SYMBOLS,
                            .pilot_symbols = symbols,
                            .pilot_count = CHANLAB_MAX_SUBCARRIERS,
                            .pilot_subcarriers = pilots};
    try_layout(model, &layout, SMOOTH, SMOOTH + 1);
    layout.antennas++;
    CHECK(chanlab_plan_bytes(model, &layout) == 0);
}

int main(int argc, char **argv) {
    ChanlabModel fir = {.family = CHANLAB_FIR, .guard = 1};
    ChanlabModel cut = chanlab_model;
    cut.weight_count--;
    CHECK(chanlab_plan(&cut, &chanlab_layout, &cut, 1, NULL) == CHANLAB_BAD_ARGUMENT);
    CHECK(chanlab_estimate(NULL, NULL, 0, NULL, NULL, NULL, NULL, 0) == CHANLAB_BAD_ARGUMENT);
    srand(1);
    try_the_largest(&chanlab_model);
    try_the_largest(&fir);
    for (int n = 0; n < atoi(argv[argc - 1]); n++) {
        fir.average_in_time = below(2);
        try_random_layout(&chanlab_model);
        try_random_layout(&fir);
    }
    printf("%d %d\n", results, refusals);
    return 0;
}
