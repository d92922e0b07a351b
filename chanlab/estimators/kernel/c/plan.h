/* What a plan holds. `tables/` fills it, and the steps read it. */

#include <assert.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "chanlab.h"
#include "arena.h"

#if defined(__x86_64__) && defined(__GNUC__) && !defined(CHANLAB_NO_AVX2)
#define WITH_AVX2 1
#else
#define WITH_AVX2 0
#endif

#define PI 3.14159265358979323846
#define TINY 1e-20f /* keeps a ratio or a logarithm of zero finite */

#define MAX_CELL_WIDTH 64
#define MAX_PART 104
#define MAX_BINS 512
#define MAX_WIDTH 128
#define MAX_STAGES 8
#define MAX_TIME_MODES 4
#define DOPPLER_SHIFTS 16
#define NOISE_REACH 3 /* neighbours on each side that a cell's noise is judged with */
#define CONDITIONS 5  /* what the network is told of the slot as a whole */
#define FEATURES 7    /* and of each bin; hints from the profiles add two */
#define VARIANCE_WIDTH 16
#define PROFILE_TAPS 24
#define PROFILE_TABLES 3
#define PROFILE_SPREADS 74
#define PROFILES (PROFILE_TABLES * PROFILE_SPREADS)
#define PROFILE_GROUPS ((PROFILES + PAIR - 1) / PAIR)
#define FIR_REACH 15 /* subcarriers either way */

typedef struct {
    int size;
    const int *order;   /* where each input goes: its index with the bits reversed */
    const float *roots; /* complex: exp(j 2 pi k / size) */
} Fft;

/* Overlapping runs of pilots or of cells, which are transformed and solved one by one. */
typedef struct {
    int count;
    int length;
    const int *starts;   /* [run] */
    const int *borders;  /* [run + 1]: the values between two are taken from that run */
    const int *places;   /* [run][length], on an even raster; null if there are no gaps */
    const float *tapers; /* [run][length], of unit energy */
    Fft fft;
} Runs;

/* The pairs of pilots from which the timing is measured. */
typedef struct {
    int pilots; /* how far apart in the row; 0 if there is one pilot */
    int subcarriers;
    const float *valid; /* [pair]: 0 across a gap */
} Lag;

/* Linear interpolation. LANES subcarriers in a row take their pilots from one window. */
typedef struct {
    const int *windows;  /* [subcarrier / LANES]: the first pilot */
    const int *places;   /* [subcarrier]: the pilot at or below it, within its window */
    const float *shares; /* [subcarrier]: the weight of the next pilot */
} Interpolation;

/* The powers, over that of the noise, that noise alone rarely reaches. */
typedef struct {
    float at_a_delay;
    float at_a_pilot;
    float overall;
    float rough_pilot;
} Thresholds;

/* Pilots are averaged into evenly spaced cells, which gives every DM-RS the same form. */
typedef struct {
    int count;
    int width;             /* subcarriers */
    int places;            /* pilots in a cell */
    const float *offsets;  /* [place]: the subcarrier within the cell */
    const int *members;    /* [place][padded(count)]: the pilot */
    const float *present;  /* [cell]: 0 for a cell that lacks those pilots */
    const float *steering; /* complex [width][bin]: a path, over its mean at the pilots */
    Runs parts;
    const float *profile_periodograms; /* [group][bin][PAIR] */
} Cells;

/* A line through the outermost pilots, which gives virtual ones beyond the band. */
typedef struct {
    int fitted;
    int count;
    int distances[FIR_REACH];         /* [virtual pilot], outwards, in subcarriers */
    float line[FIR_REACH][FIR_REACH]; /* [virtual pilot][real pilot, inwards] */
} Edge;

typedef struct {
    Edge edges[2];        /* the lower one, and the upper one */
    int reach;            /* in pilots */
    const float *taps;    /* [pilot / LANES][2 * reach + 1][LANES] */
    const float *gain;    /* [subcarrier]: the share of the noise variance that passes */
    float residual_share; /* and the share that is left in the residual at the pilots */
} Smoothing;

/* Subcarriers under one precoder. */
typedef struct {
    int subcarriers;
    int pilots;
    const int *positions; /* [pilot] */
    Lag lag;
    Interpolation interpolation;
    Runs pieces;
    Thresholds thresholds;
    Cells cells;         /* delaynet */
    Smoothing smoothing; /* fir */
} Band;

typedef struct {
    int first_subcarrier;
    int first_pilot;
    const Band *band;
} Group;

/* The pilot symbols as a mean, a slope and so on, under each of Jakes' spectra. */
typedef struct {
    int count;
    float analysis[MAX_TIME_MODES][CHANLAB_MAX_PILOT_SYMBOLS];
    float log_powers[MAX_TIME_MODES][DOPPLER_SHIFTS]; /* over the first mode's */
    float synthesis[CHANLAB_MAX_SYMBOLS][MAX_TIME_MODES][DOPPLER_SHIFTS];
    float unexplained[CHANLAB_MAX_SYMBOLS][DOPPLER_SHIFTS]; /* the share that no mode explains */
} TimeModes;

/* Means of the pilot symbols, and the interpolation from them to every symbol. */
typedef struct {
    int count;
    float merge[CHANLAB_MAX_PILOT_SYMBOLS][CHANLAB_MAX_PILOT_SYMBOLS]; /* [mean][pilot symbol] */
    float centres[CHANLAB_MAX_PILOT_SYMBOLS];
    float to_symbols[CHANLAB_MAX_SYMBOLS][CHANLAB_MAX_PILOT_SYMBOLS]; /* [symbol][mean] */
    float gain[CHANLAB_MAX_SYMBOLS]; /* the share of the noise variance that passes */
} TimeFilter;

typedef struct {
    int inputs;
    int outputs;
    const float *weights; /* [output][input] */
    const float *bias;
} Layer;

typedef struct {
    Layer hidden;
    Layer last;
} Perceptron;

typedef struct {
    Layer near_bins;
    Layer middle_bins;
    Layer far_bins;
    Layer context;
    Layer head;
} Stage;

typedef struct {
    Perceptron noise_correction;
    Perceptron rough_shrinkage;
    Perceptron shrinkage;
    Perceptron variance_factors;
    const float *doppler_log_prior;
    float doppler_log_trust;
    float turn_var;
    Layer weak_head;
    Stage stages[MAX_STAGES];
    float profile_log_trust;
    const float *profile_taps; /* [table][tap][delay, power] */
} Network;

struct ChanlabPlan {
    ChanlabModel model;
    int avx2;
    int descrambled;
    size_t scratch_bytes;

    int subcarriers;
    int symbols;
    int antennas;
    int pilots;
    int pilot_symbol_count;
    int pilot_symbols[CHANLAB_MAX_PILOT_SYMBOLS];
    float times[PAIR]; /* [symbol]: from the middle of the pilot symbols */
    int group_count;
    const Group *groups;

    TimeFilter held;       /* guard: linear between the pilot symbols, constant beyond */
    TimeFilter turn_means; /* fir: the means between which the turn is measured */
    TimeFilter fir;

    Network network; /* delaynet */
    TimeModes time_modes;
    Fft fft;
    const float *bin_cycles;         /* [bin]: its delay from the mean one, in cycles a cell */
    const float *profile_transforms; /* [group][bin][PAIR] */
};

/* The arguments of chanlab_estimate. */
typedef struct {
    const ChanlabPlan *plan;
    const float *pilots;
    float noise_var;
    float *channel;
    float *error_var;
    ChanlabReport *report;
    Arena scratch;
} Call;

#if WITH_AVX2
int chanlab_run_with_avx2(const Call *call);
#endif
