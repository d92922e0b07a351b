/* The functions of chanlab.h. The tables are in `tables/`, and run.h starts a slot's steps. */

#include "plan.h"

#include "math/vector_plain.h"
#include "steps.h"

#include "tables/runs.h"
#include "tables/stages.h"
#include "tables/time.h"
#include "tables/smoothing.h"
#include "tables/cells.h"
#include "tables/network.h"
#include "tables/groups.h"
#include "tables/sizes.h"
#include "tables/build.h"

size_t chanlab_plan_bytes(const ChanlabModel *model, const ChanlabLayout *layout) {
    return check_request(model, layout) == CHANLAB_OK ? plan_bytes(model, layout) : 0;
}

int chanlab_plan(const ChanlabModel *model, const ChanlabLayout *layout, void *memory, size_t bytes,
                 const ChanlabPlan **plan) {
    const int status = check_request(model, layout);
    if (status != CHANLAB_OK) return status;
    if (!memory || !plan) return CHANLAB_BAD_ARGUMENT;
    if (bytes < plan_bytes(model, layout)) return CHANLAB_TOO_LITTLE_MEMORY;
    Arena arena = {(char *)memory, (char *)memory + bytes};
    *plan = build_plan(model, layout, &arena);
    return CHANLAB_OK;
}

size_t chanlab_scratch_bytes(const ChanlabPlan *plan) { return plan ? plan->scratch_bytes : 0; }

int chanlab_estimate(const ChanlabPlan *plan, const float *pilots, float noise_var, float *channel,
                     float *error_var, ChanlabReport *report, void *scratch, size_t bytes) {
    if (!plan || !pilots || !channel || !error_var || !scratch) return CHANLAB_BAD_ARGUMENT;
    if (bytes < plan->scratch_bytes) return CHANLAB_TOO_LITTLE_MEMORY;
    if (!is_finite(noise_var)) return CHANLAB_BAD_VALUES;
    ChanlabReport unread;
    const Arena arena = {(char *)scratch, (char *)scratch + bytes};
    const Call call = {plan, pilots, noise_var, channel, error_var, report ? report : &unread,
                       arena};
#if WITH_AVX2
    if (plan->avx2) return chanlab_run_with_avx2(&call);
#endif
    return run_slot(&call);
}
