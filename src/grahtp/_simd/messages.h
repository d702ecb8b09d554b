// The entrywise halves of a round of message passing, in single precision. The special functions
// are written out so that the loops vectorise.

// exp(x) to 1e-5, clamped so that no product of its values is subnormal.
inline float fast_exp(float x) {
    x = x > -30.0f ? x : -30.0f;
    x = x < 30.0f ? x : 30.0f;
    float exponent = x * 1.442695041f;
    int32_t whole = int32_t(exponent + 127.5f);
    float f = (exponent - float(whole - 127)) * 0.693147181f, power;
    whole <<= 23;
    memcpy(&power, &whole, sizeof power);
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

// Updates the scaled residual from the posterior mean of each field, given its amplitude and a
// Gaussian belief of variance `spread`. Returns the squared norm of the new residual.
float observe(const float* __restrict field, const float* __restrict amplitude, Index m,
              bool is_complex, float spread, float damping, float* __restrict residual) {
    const float precision = 1 / spread, fresh = damping * precision, kept = 1 - damping;
    if (!is_complex) {
        for (Index i = 0; i < m; i++) {
            float p = field[i] - spread * residual[i];
            float tanh = 1 - 2 / (1 + fast_exp(2 * amplitude[i] * p * precision));
            residual[i] = fresh * (amplitude[i] * tanh - p) + kept * residual[i];
        }
        return sum_of<float, true>(residual, m);
    }
    for (Index i = 0; i < m; i++) {
        float re = field[2 * i] - spread * residual[2 * i];
        float im = field[2 * i + 1] - spread * residual[2 * i + 1];
        float gain = 2 * amplitude[i] * precision;
        float ratio = bessel_ratio_over_x(gain * sqrtf(re * re + im * im));
        float pull = fresh * (amplitude[i] * gain * ratio - 1);
        residual[2 * i] = pull * re + kept * residual[2 * i];
        residual[2 * i + 1] = pull * im + kept * residual[2 * i + 1];
    }
    return sum_of<float, true>(residual, 2 * m);
}

template <int Parts, bool Nonnegative>
void denoise_parts(const float* __restrict back, const float* __restrict odds, Index n,
                   const Denoiser& prior, float* __restrict mean, float* __restrict anchor,
                   float* totals) {
    constexpr Index chunk = 256;
    const float noise = prior.noise;
    const float gain = prior.slab / (prior.slab + noise), half = 0.5f * Parts;
    const float offset = prior.shift + half * logf(noise / (prior.slab + noise));
    const float sharpness = half * gain / noise, step = prior.step, damping = prior.damping;
    float variance[chunk], active[chunk];
    totals[0] = totals[1] = 0;
    for (Index first = 0; first < n; first += chunk) {
        const Index count = n - first < chunk ? n - first : chunk;
        for (Index c = 0; c < count; c++) {
            const Index j = first + c;
            float r[Parts], energy = 0;
            for (int part = 0; part < Parts; part++) {
                const Index at = Parts * j + part;
                anchor[at] += damping * (mean[at] - anchor[at]);
                r[part] = anchor[at] + step * back[at];
                if (Nonnegative) r[part] = r[part] > 0 ? r[part] : 0;
                energy += r[part] * r[part];
            }
            active[c] = 1 / (1 + fast_exp(-(odds[j] + offset + sharpness * energy)));
            variance[c] = active[c] * gain * (noise + (1 - active[c]) * gain * energy);
            for (int part = 0; part < Parts; part++)
                mean[Parts * j + part] = active[c] * gain * r[part];
        }
        totals[0] += sum_of<float, false>(variance, count);
        totals[1] += sum_of<float, false>(active, count);
    }
}

// The posterior mean of each coefficient under a Bernoulli-Gaussian prior, having seen
// anchor + step * back. `totals` receives the summed variance and the expected sparsity.
void denoise(const float* back, const float* odds, Index n, const Denoiser& prior, float* mean,
             float* anchor, float* totals) {
    auto variant = !prior.real         ? denoise_parts<2, false>
                   : prior.nonnegative ? denoise_parts<1, true>
                                       : denoise_parts<1, false>;
    variant(back, odds, n, prior, mean, anchor, totals);
}
