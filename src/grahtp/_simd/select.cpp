// The k largest of n scores in linear time. Only scores above a running threshold are kept, and
// nth_element raises the threshold whenever the shortlist is full.
#include <algorithm>
#include <cmath>
#include <memory>
#include <new>

#include "simd.h"

namespace grahtp {

constexpr Index MOST_BY_INSERTION = 12;

constexpr Index SCORES_PER_TEST = 16;

// Late in a long list nearly every run of scores is passed over, and this test vectorises.
static bool all_below(const double* score, double bar) {
    double passed = 0;
    for (Index i = 0; i < SCORES_PER_TEST; i++)
        passed = ((score[i] <= bar) & (score[i] > -HUGE_VAL)) ? passed : 1;
    return passed == 0;
}

// Selects by insertion into a sorted list, which few scores enter.
static int select_few(const double* score, Index n, Index k, Index* out) {
    double best[MOST_BY_INSERTION];
    std::fill(best, best + k, -HUGE_VAL);
    for (Index i = 0; i < n; i++) {
        if (!std::isfinite(score[i])) return 1;
        if (score[i] <= best[k - 1]) continue;
        Index at = k - 1;
        for (; at > 0 && score[i] > best[at - 1]; at--) best[at] = best[at - 1], out[at] = out[at - 1];
        best[at] = score[i], out[at] = i;
    }
    std::sort(out, out + k);
    return 0;
}

int select_largest(const double* score, Index n, Index k, Index* out) {
    struct Entry {
        double score;
        Index position;
    };
    auto ahead = [](const Entry& a, const Entry& b) {
        return a.score > b.score || (a.score == b.score && a.position < b.position);
    };
    if (k == 0) return 0;
    if (k <= MOST_BY_INSERTION) return select_few(score, n, k, out);
    const Index capacity = 3 * k + 8;
    std::unique_ptr<Entry[]> storage(new (std::nothrow) Entry[capacity]);
    if (!storage) return 2;
    Entry *list = storage.get(), *end = list;
    double bar = -HUGE_VAL;
    for (Index i = 0; i < n; i++) {
        if (i % SCORES_PER_TEST == 0 && i > 4 * SCORES_PER_TEST * k && i + SCORES_PER_TEST <= n &&
            all_below(score + i, bar)) {
            i += SCORES_PER_TEST - 1;
            continue;
        }
        if (!std::isfinite(score[i])) return 1;  // NaN would break the ordering
        *end = {score[i], i};
        end += score[i] > bar;
        if (end == list + capacity) {
            std::nth_element(list, list + k - 1, end, ahead);
            bar = list[k - 1].score;
            end = list + k;
        }
    }
    std::nth_element(list, list + k - 1, end, ahead);
    for (Index i = 0; i < k; i++) out[i] = list[i].position;
    std::sort(out, out + k);
    return 0;
}

}  // namespace grahtp
