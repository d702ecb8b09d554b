// The two projections of the iterations on one Fourier pattern, in single precision.

// With r = p + reflection (p - v) and f = the spectrum of the right amplitudes nearest to r,
//     v += step (f - p) + leak (p - v).
// Returns |f - p|^2. Spectra are `count` pairs of parts.
float reflect(float* __restrict v, const float* __restrict p, const Moduli& measured,
              const Relaxation& rule, Index count) {
    constexpr Index chunk = 256;
    const auto [reflection, step, leak] = rule;
    float miss[chunk], gap = 0;
    for (Index first = 0; first < count; first += chunk, v += 2 * chunk, p += 2 * chunk) {
        const Index length = count - first < chunk ? count - first : chunk;
        const float* __restrict amplitude = measured.amplitude + first;
        const float* __restrict slack = measured.slack + first;
        const float* __restrict background = measured.background + first;
        for (Index i = 0; i < length; i++) {
            const float back_re = p[2 * i] - v[2 * i], back_im = p[2 * i + 1] - v[2 * i + 1];
            float re = p[2 * i] + reflection * back_re, im = p[2 * i + 1] + reflection * back_im;
            const float factor = slack[i] + amplitude[i] / sqrtf(re * re + im * im + background[i]);
            re = factor * re - p[2 * i], im = factor * im - p[2 * i + 1];
            miss[i] = re * re + im * im;
            v[2 * i] += step * re + leak * back_re, v[2 * i + 1] += step * im + leak * back_im;
        }
        gap += sum_of<float, false>(miss, length);
    }
    return gap;
}

inline int32_t count_above(const float* scores, Index n, float bar) {
    int32_t count = 0;
    for (Index i = 0; i < n; i++) count += scores[i] > bar;
    return count;
}

// Returns a threshold that only the k largest nonnegative scores exceed. The lower position wins a
// tie, and the losers are zeroed. Counting vectorises and does not branch, so it beats a selection.
float bar_for_largest(float* scores, Index n, Index k) {
    Index surplus = count_above(scores, n, 0) - k;
    if (surplus <= 0) return 0;
    // Fewer than k + 1 scores can be above this, by Markov's inequality.
    float low = 0, high = sqrtf(sum_of<float, true>(scores, n) / float(k + 0.5));
    float too_many = surplus, too_few = k + 1;
    for (;;) {  // regula falsi, which halves the weight of an end that stays (the Illinois rule)
        float bar = low + (high - low) * (too_many / (too_many + too_few));
        if (!(low < bar && bar < high)) bar = (low + high) / 2;
        if (!(low < bar && bar < high)) break;
        const Index before = surplus;
        surplus = count_above(scores, n, bar) - k;
        if (surplus == 0) return bar;
        if (surplus > 0)
            low = bar, too_many = surplus, too_few /= before > 0 ? 2 : 1;
        else
            high = bar, too_few = -surplus, too_many /= before < 0 ? 2 : 1;
    }
    Index ties = k - count_above(scores, n, high);
    for (Index i = 0; i < n; i++)
        if (!(scores[i] > high || (scores[i] == high && ties-- > 0))) scores[i] = 0;
    return 0;
}

// out = the signal with at most k nonzeros nearest to v, among the entries where `allowed` is 1.
void keep_largest(const float* __restrict v, const float* __restrict allowed, Index n, Index k,
                  bool real, bool nonnegative, float* __restrict scores, float* __restrict out) {
    const float sign = nonnegative ? 0 : -1;
    for (Index i = 0; i < (real ? n : 0); i++)
        scores[i] = allowed[i] * (v[i] > 0 ? v[i] : sign * v[i]);
    for (Index i = 0; i < (real ? 0 : n); i++)
        scores[i] = allowed[i] * sqrtf(v[2 * i] * v[2 * i] + v[2 * i + 1] * v[2 * i + 1]);
    const float bar = bar_for_largest(scores, n, k);
#ifdef GRAHTP_NEON  // which has no masked load
    for (Index i = 0; i < (real ? n : 0); i++) {
        const float value = v[i];
        out[i] = scores[i] > bar ? value : 0;
    }
#else
    for (Index i = 0; i < (real ? n : 0); i++) out[i] = scores[i] > bar ? v[i] : 0;
#endif
    for (Index i = 0; i < (real ? 0 : n); i++) {
        const float kept = scores[i] > bar ? 1 : 0;
        out[2 * i] = kept * v[2 * i], out[2 * i + 1] = kept * v[2 * i + 1];
    }
}
