// The posteriors of a field and of a coefficient given a Gaussian guess, in single precision. The
// special functions are written out so that the loops vectorise.

// exp(x) to 1e-5, clamped so that no product of its values is subnormal.
inline float fast_exp(float x) {
    x = x > -30.0f ? x : -30.0f;
    x = x < 30.0f ? x : 30.0f;
    float exponent = x * 1.442695041f;
    int32_t biased = int32_t(exponent + 127.5f);
    float f = (exponent - float(biased - 127)) * 0.693147181f, power;
    biased <<= 23;
    memcpy(&power, &biased, sizeof power);
    return power * (1 + f * (1 + f * (0.5f + f * (1 / 6.f + f * (1 / 24.f + f * (1 / 120.f))))));
}

// I1(x) / (x I0(x)) from its continued fraction. The tail is replaced by the bound of Amos, which
// is sharp for large x.
inline float bessel_ratio_over_x(float x) {
    float square = x * x;
    float tail = 4.5f + sqrtf(square + 30.25f);
    float fourth = 8 * tail + square;
    float third = 6 * fourth + square * tail;
    float second = 4 * third + square * fourth;
    return second / (2 * second + square * third);
}

// out = (posterior mean - guess) / variance, for fields whose amplitudes were read after noise of
// variance noise[i] was added to them.
void field_score(const float* __restrict guess, float variance, const float* __restrict amplitude,
                 const float* __restrict noise, Index m, bool is_complex, float* __restrict out) {
    if (!is_complex) {
        for (Index i = 0; i < m; i++) {
            float precision = 1 / (variance + noise[i]);
            float tanh = 1 - 2 / (1 + fast_exp(2 * amplitude[i] * guess[i] * precision));
            out[i] = precision * (amplitude[i] * tanh - guess[i]);
        }
        return;
    }
    for (Index i = 0; i < m; i++) {
        float re = guess[2 * i], im = guess[2 * i + 1], precision = 1 / (variance + noise[i]);
        float gain = 2 * amplitude[i] * precision;
        float ratio = bessel_ratio_over_x(gain * sqrtf(re * re + im * im));
        float score = precision * (amplitude[i] * gain * ratio - 1);
        out[2 * i] = score * re;
        out[2 * i + 1] = score * im;
    }
}

// A unit Gaussian of mean t, cut off below zero. `mass` is 2 Phi(t), times exp(t^2 / 2) if t < 0.
struct Truncated {
    float mass, mean, variance;
};

// From the continued fraction of the Mills ratio, 1 / (a + 1 / (a + 2 / (a + ...))) for a = |t|.
// Its tail is replaced by a root that is exact at 0 and has the right slope at infinity.
inline Truncated truncated(float t) {
    constexpr float density_at_zero = 0.398942280f;
    float a = fabsf(t), tail = 0.5f * (a + sqrtf(a * a + 26.0759f));
    float fourth = a + 5 / (a + 6 / tail);
    float second = 2 / (a + 3 / (a + 4 / fourth)), first = 1 / (a + second);
    float mills = 1 / (a + first), density = density_at_zero * fast_exp(-0.5f * a * a);
    float above = 1 - density * mills, lift = density / above;
    return {t < 0 ? 2 * density_at_zero * mills : 2 * above, t < 0 ? first : t + lift,
            t < 0 ? first * (second - first) : 1 - lift * (t + lift)};
}

template <int Parts, bool Nonnegative>
float slab_parts(const float* __restrict noisy, float noise, Index n, const Slab& slab,
                 float* __restrict mean) {
    constexpr Index chunk = 256;
    const float shrink = slab.variance / (slab.variance + noise), half = 0.5f * Parts;
    const float offset = logf(slab.odds) + half * logf(noise / (slab.variance + noise));
    const float width = shrink * noise, root = sqrtf(width);  // given that an entry is nonzero
    float variance[chunk], total = 0;
    for (Index first = 0; first < n; first += chunk) {
        const Index count = n - first < chunk ? n - first : chunk;
        for (Index c = 0; c < count; c++) {
            const Index j = first + c;
            float centre[Parts], energy = 0, mass = 1, within = width;
            for (int part = 0; part < Parts; part++) {
                centre[part] = shrink * noisy[Parts * j + part];
                energy += centre[part] * centre[part];
            }
            float exponent = half * energy / width;
            if (Nonnegative) {
                Truncated cut = truncated(centre[0] / root);
                exponent = centre[0] < 0 ? 0 : exponent;
                mass = cut.mass, centre[0] = root * cut.mean, within *= cut.variance;
                energy = centre[0] * centre[0];
            }
            float active = mass / (mass + fast_exp(-(offset + exponent + slab.log_odds[j])));
            variance[c] = active * (within + (1 - active) * energy);
            for (int part = 0; part < Parts; part++) mean[Parts * j + part] = active * centre[part];
        }
        total += sum_of<float, false>(variance, count);
    }
    return total;
}

// The posterior mean of each coefficient, seen through Gaussian noise of variance `noise`.
// Returns the sum of their variances.
float spike_and_slab(const float* noisy, float noise, Index n, const Slab& slab, float* mean) {
    auto variant = !slab.real         ? slab_parts<2, false>
                   : slab.nonnegative ? slab_parts<1, true>
                                      : slab_parts<1, false>;
    return variant(noisy, noise, n, slab, mean);
}
