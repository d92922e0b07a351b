/* chanlab's channel estimator, for one slot of OFDM. C11; link with libm.
 *
 *   1. For each allocation, once: chanlab_plan_bytes, then chanlab_plan.
 *   2. For each slot: chanlab_estimate.
 *
 * The caller owns all memory, which needs no alignment. Nothing is allocated, and there is no
 * global state. A plan is only read, so threads can share it if each has its own scratch.
 * Complex values are pairs of floats, as in `float complex` and `std::complex<float>`.
 */
#ifndef CHANLAB_H
#define CHANLAB_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The largest allocation. Estimate a larger array as subarrays. */
#define CHANLAB_MAX_SUBCARRIERS 3300
#define CHANLAB_MAX_SYMBOLS 14
#define CHANLAB_MAX_PILOT_SYMBOLS 8
#define CHANLAB_MAX_ANTENNAS 16

/* Give this as `noise_var` to have the noise measured in the slot's own pilots. */
#define CHANLAB_MEASURE_NOISE (-1.0f)

/* What the functions return. After an error, the outputs hold nothing of use. */
enum {
    CHANLAB_OK = 0,
    CHANLAB_BAD_ARGUMENT = 1, /* a null pointer, or a model that does not match its weights */
    CHANLAB_BAD_LAYOUT = 2,   /* a size past its limit, or positions not ascending in the grid */
    CHANLAB_TOO_LITTLE_MEMORY = 3,
    CHANLAB_BAD_VALUES = 4 /* NaN, infinity, or a mean power outside 1e-30 to 1e30 */
};

/* The bits of `ChanlabReport.warnings`. Only a model with `guard` sets them. */
enum {
    CHANLAB_SCRAMBLING = 1, /* the pilots hold no channel, as after the wrong descrambling */
    CHANLAB_MISFIT = 2,     /* they contradict the model, so the estimate follows them alone */
    CHANLAB_NOISE = 4       /* they hold more noise than was said, so error_var is raised */
};

enum { CHANLAB_FIR = 1, CHANLAB_DELAYNET = 2 };

/* A fitted model. `chanlab export` writes one, as `chanlab_model`. */
typedef struct {
    int family;
    int guard;           /* check the estimate against the pilots */
    int average_in_time; /* fir: average the pilot symbols, rather than go through them */
    int width;           /* delaynet: its settings */
    int stages;
    int bins;
    int profiles;
    int longest_part; /* delaynet: the cells in one solve */
    int weight_count;
    const float *weights;
} ChanlabModel;

extern const ChanlabModel chanlab_model;

/* An allocation. Positions are ascending, and count from its first symbol and subcarrier.
 * Every antenna has a pilot on each of `pilot_subcarriers` in each of `pilot_symbols`.
 * The fields from `precoder_edge_count` on may be left at zero. */
typedef struct {
    int subcarriers;
    int symbols;
    int antennas;
    int pilot_symbol_count;
    const int *pilot_symbols;
    int pilot_count;
    const int *pilot_subcarriers;
    int precoder_edge_count;
    const int *precoder_edges; /* the subcarriers at which another precoder starts */
    double cyclic_prefix;      /* its duration times the spacing, from 1/150 to 1; 0 is NR's 1/14 */
    int descrambled;           /* warn of wrong scrambling also where the noise is measured */
} ChanlabLayout;

/* The allocation that the model was exported for and checked on. Any other may be planned too. */
extern const ChanlabLayout chanlab_layout;

typedef struct {
    float noise_var; /* as given, or as measured */
    unsigned warnings;
} ChanlabReport;

/* The tables of one model for one layout. */
typedef struct ChanlabPlan ChanlabPlan;

/* The memory that chanlab_plan needs, or 0 if it would refuse the model or the layout. */
size_t chanlab_plan_bytes(const ChanlabModel *model, const ChanlabLayout *layout);

/* Builds a plan in `memory`, and points `*plan` to it. The plan lasts as long as that memory and
 * the weights stay where they are. The layout is not needed afterwards. */
int chanlab_plan(const ChanlabModel *model, const ChanlabLayout *layout, void *memory, size_t bytes,
                 const ChanlabPlan **plan);

/* The working memory that chanlab_estimate needs. Its content does not matter. */
size_t chanlab_scratch_bytes(const ChanlabPlan *plan);

/* Estimates one slot, at any scale. Pilots that are all zero give a channel of zeros.
 *
 *   pilots     in:  complex [antenna][pilot symbol][pilot], the received over the sent values
 *   noise_var  in:  the variance of one of those, or CHANLAB_MEASURE_NOISE
 *   channel    out: complex [antenna][symbol][subcarrier]
 *   error_var  out: real [symbol][subcarrier], the variance of each antenna's error
 *   report     out: may be null
 */
int chanlab_estimate(const ChanlabPlan *plan, const float *pilots, float noise_var, float *channel,
                     float *error_var, ChanlabReport *report, void *scratch, size_t bytes);

#ifdef __cplusplus
}
#endif

#endif
