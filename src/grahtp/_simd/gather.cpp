// Copying columns out of A, or out of its copy in bytes. In C order nearly every entry is a cache
// miss, so the work is to keep many misses in flight.
#include <stdlib.h>
#include <string.h>

#include <algorithm>

#include "simd.h"

namespace grahtp {
namespace {

constexpr Index LINES_IN_FLIGHT = 128;  // cache lines
constexpr Index GATHER_ROWS = 4;  // rows, which fill a cache line of the copy

template <class T, int Parts>
void gather_typed(const char* data, Index row_step, Index column_step, const Index* rows,
                  Index count, const Index* columns, Index k, double* out, Index stride) {
    auto at = [&](Index i, Index j) {
        return data + (rows ? rows[i] : i) * row_step + columns[j] * column_step;
    };
    auto copy = [&](Index i, Index j) {
        T entry[Parts];
        memcpy(entry, at(i, j), sizeof entry);
        std::copy(entry, entry + Parts, out + j * stride + Parts * i);
    };
    if (row_step == Parts * Index(sizeof(T)) && !rows) {
        for (Index j = 0; j < k; j++) {
            const T* column = reinterpret_cast<const T*>(at(0, j));
            std::copy(column, column + Parts * count, out + j * stride);
        }
        return;
    }
    if (llabs(row_step) <= llabs(column_step)) {
        for (Index j = 0; j < k; j++)
            for (Index i = 0; i < count; i++) copy(i, j);
        return;
    }
    // Rows that lie a multiple of a page apart compete for one set of the cache.
    const Index ahead =
        std::min<Index>(GATHER_ROWS + LINES_IN_FLIGHT / (k + 1), row_step % 4096 ? 64 : 8);
    const bool to_first = PREFETCH_NEAR;
    Index i = 0;
    for (; to_first && i + ahead + GATHER_ROWS <= count; i += GATHER_ROWS)
        for (Index j = 0; j < k; j++)
            for (Index row = i; row < i + GATHER_ROWS; row++) {
                prefetch(at(row + ahead, j), true);
                copy(row, j);
            }
    for (; i < count; i++) {
        if (i + ahead < count)
            for (Index j = 0; j < k; j++) prefetch(at(i + ahead, j), to_first);
        for (Index j = 0; j < k; j++) copy(i, j);
    }
}

// Tiles go through a buffer, so that both matrices are touched in whole cache lines.
template <class T>
void transpose_typed(const char* from, Index from_step, Index count, Index length, char* to,
                     Index to_step) {
    constexpr Index side = 64;
    T tile[side][side];
    for (Index top = 0; top < count; top += side)
        for (Index left = 0; left < length; left += side) {
            const Index down = std::min(side, count - top), across = std::min(side, length - left);
            for (Index i = 0; i < down; i++) {
                const char* line = from + (top + i) * from_step + left * sizeof(T);
                prefetch(line + 2 * side * sizeof(T));
                memcpy(tile[i], line, across * sizeof(T));
            }
            for (Index j = 0; j < across; j++) {
                T line[side];
                for (Index i = 0; i < down; i++) line[i] = tile[i][j];
                char* target = to + (left + j) * to_step + top * sizeof(T);
                prefetch(target + 16 * to_step);
                memcpy(target, line, down * sizeof(T));
            }
        }
}

}  // namespace

void transpose_bytes(const char* from, Index from_step, Index count, Index length, bool is_complex,
                     char* to, Index to_step) {
    auto variant = is_complex ? transpose_typed<uint16_t> : transpose_typed<uint8_t>;
    variant(from, from_step, count, length, to, to_step);
}

void gather_entries(const char* data, Index row_step, Index column_step, bool is_complex,
                    Entry entry, const Index* rows, Index count, const Index* columns, Index k,
                    double* out, Index stride) {
    static constexpr decltype(&gather_typed<float, 1>) variants[][2] = {
        {gather_typed<double, 1>, gather_typed<double, 2>},
        {gather_typed<float, 1>, gather_typed<float, 2>},
        {gather_typed<int8_t, 1>, gather_typed<int8_t, 2>},
        {gather_typed<uint8_t, 1>, gather_typed<uint8_t, 2>},
        {gather_typed<int8_t, 1>, gather_typed<int8_t, 2>},
        {gather_typed<Boolean, 1>, gather_typed<Boolean, 2>},
    };
    variants[entry][is_complex](data, row_step, column_step, rows, count, columns, k, out, stride);
}

}  // namespace grahtp
