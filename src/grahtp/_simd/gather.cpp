// Copying columns out of A. In C order nearly every entry is a cache miss, so the work is to keep
// many misses in flight.
#include <stdlib.h>

#include "simd.h"

namespace grahtp {
namespace {

template <class T, int Parts>
void gather_typed(const char* data, Index row_step, Index column_step, const Index* rows,
                  Index count, const Index* columns, Index k, double* out, Index stride) {
    auto at = [&](Index i, Index j) {
        return data + (rows ? rows[i] : i) * row_step + columns[j] * column_step;
    };
    auto copy = [&](Index i, Index j) {
        for (int part = 0; part < Parts; part++)
            out[j * stride + Parts * i + part] = reinterpret_cast<const T*>(at(i, j))[part];
    };
    if (llabs(row_step) <= llabs(column_step)) {
        for (Index j = 0; j < k; j++)
            for (Index i = 0; i < count; i++) copy(i, j);
        return;
    }
    constexpr Index band = 8;  // rows copied together, which fills whole cache lines of `out`
    const Index ahead = k < 4 ? 4 * band : band;
    for (Index first = 0; first < count; first += band) {
        const Index last = first + band < count ? first + band : count;
        for (Index j = 0; j < k; j++)
            for (Index i = first; i < last; i++) {
                if (i + ahead < count) prefetch(at(i + ahead, j));
                copy(i, j);
            }
    }
}

}  // namespace

void gather_entries(const char* data, Index row_step, Index column_step, bool is_complex,
                    bool single, const Index* rows, Index count, const Index* columns, Index k,
                    double* out, Index stride) {
    auto variant = single ? (is_complex ? gather_typed<float, 2> : gather_typed<float, 1>)
                          : (is_complex ? gather_typed<double, 2> : gather_typed<double, 1>);
    variant(data, row_step, column_step, rows, count, columns, k, out, stride);
}

}  // namespace grahtp
