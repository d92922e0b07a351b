/* What the Python package calls besides chanlab.h. An exported file does not have it. */

#include "chanlab.h"

/* The checksum of the source that this was built from. */
unsigned long chanlab_source_checksum(void) { return SOURCE_CHECKSUM; }

/* Many slots in one call, so that Python gives up its lock once. `noise_var` may be null. */
int chanlab_estimate_slots(const ChanlabPlan *plan, const ChanlabLayout *layout, size_t slots,
                           const float *pilots, const double *noise_var, float *channel,
                           float *error_var, ChanlabReport *reports, void *scratch, size_t bytes) {
    const size_t antennas = (size_t)layout->antennas;
    const size_t given = 2 * antennas * (size_t)(layout->pilot_symbol_count * layout->pilot_count);
    const size_t grid = (size_t)(layout->symbols * layout->subcarriers);
    int status = CHANLAB_OK;
    for (size_t n = 0; n < slots && status == CHANLAB_OK; n++) {
        if (noise_var && noise_var[n] > 1e38) return CHANLAB_BAD_VALUES;
        const float noise = noise_var ? (float)noise_var[n] : CHANLAB_MEASURE_NOISE;
        status =
            chanlab_estimate(plan, pilots + n * given, noise, channel + n * 2 * antennas * grid,
                             error_var + n * grid, reports + n, scratch, bytes);
    }
    return status;
}
