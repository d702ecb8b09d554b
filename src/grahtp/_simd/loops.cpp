// One instruction set's table of loops. Everything but the table has internal linkage, and no
// template of the standard library is used, so the linker cannot mix up the instruction sets.
#include <math.h>
#include <stdint.h>
#include <string.h>
#if PACK_BYTES > 16
#include <immintrin.h>
#elif PACK_BYTES && defined(__AARCH64EL__)
#define GRAHTP_NEON
#include <arm_neon.h>
#endif

#include "simd.h"

namespace grahtp {
namespace {
#include "pack.h"
#include "sweeps.h"
#include "newton.h"
#include "posteriors.h"
#include "messages.h"
#include "cosines.h"
#include "projections.h"
#include "planes.h"
#include "signs.h"
}  // namespace

extern const Loops LOOPS;
const Loops LOOPS = {
    sum_any, dot_any, square_any, jacobian, add_small_gram, amplitude_residual, field_score,
    spike_and_slab, round_any, combine_planes, correlate_planes, rice_residual,
    add_signs, best_partner, observed_variance, field_posterior, extrinsic, radial_step,
    shrink_blocks, reflect, keep_largest,
};

}  // namespace grahtp
