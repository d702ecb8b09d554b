// One instruction set's table of loops. Everything but the table has internal linkage, and no
// template of the standard library is used, so the linker cannot mix up the instruction sets.
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "simd.h"

namespace grahtp {
namespace {
#include "pack.h"
#include "sweeps.h"
#include "newton.h"
#include "posteriors.h"
}  // namespace

extern const Loops LOOPS;
const Loops LOOPS = {
    sum_any, dot_any, square_any, jacobian, amplitude_residual, field_score, spike_and_slab,
};

}  // namespace grahtp
