/* Times chanlab_estimate slot by slot, with no Python in between. benchmarks/kernel.py runs it. */

#include <stddef.h>
#include <time.h>

typedef int Estimate(const void *plan, const float *pilots, float noise_var, float *channel,
                     float *error_var, void *report, void *scratch, size_t bytes);

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

/* Each slot has `pitch` floats of pilots. Returns 0 if every call did. */
int time_slots(Estimate *estimate, const void *plan, size_t slots, size_t pitch,
               const float *pilots, const float *noise_var, float *channel, float *error_var,
               void *scratch, size_t bytes, double *seconds) {
    int failed = 0;
    for (size_t n = 0; n < slots; n++) {
        const double started = now();
        failed |= estimate(plan, pilots + n * pitch, noise_var[n], channel, error_var, NULL,
                           scratch, bytes);
        seconds[n] = now() - started;
    }
    return failed;
}
