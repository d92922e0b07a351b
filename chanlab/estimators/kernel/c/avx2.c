/* The steps, compiled for processors with AVX2 and FMA. No compiler flag is needed for that. */

#include "plan.h"

#if WITH_AVX2
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

#include "math/vector_avx2.h"
#include "steps.h"

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

/* Numbers below 1e-38 count as zero during the call, since some processors are slow on them. */
int chanlab_run_with_avx2(const Call *call) {
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | _MM_FLUSH_ZERO_ON);
    const int status = run_slot(call);
    _mm_setcsr(mode);
    return status;
}
#endif
