// The pointwise steps of vector AMP and of the fit of a stack, for one run, in single precision.
// A field's amplitude is read after noise of variance noise[i] was added to it.

constexpr Index CHUNK = 256;  // terms that are written out and then summed, so that both vectorise

template <int Width> inline float modulus(const float* field, Index i) {
    if (Width == 1) return fabsf(field[i]);
    return sqrtf(field[2 * i] * field[2 * i] + field[2 * i + 1] * field[2 * i + 1]);
}

template <int Width>
float observed_parts(const float* __restrict guess, float variance,
                     const float* __restrict amplitude, const float* __restrict noise, Index m) {
    float terms[CHUNK], weights[CHUNK], sum = 0, norm = 1e-30f;
    for (Index first = 0; first < m; first += CHUNK) {
        const Index count = m - first < CHUNK ? m - first : CHUNK;
        for (Index c = 0; c < count; c++) {
            const Index i = first + c;
            const float miss = modulus<Width>(guess, i) - amplitude[i];
            const float share = variance / (variance + noise[i]);
            weights[c] = share > 1e-10f ? share * share : 0;
            terms[c] = weights[c] * (Width * miss * miss - noise[i]);
        }
        sum += sum_of<float, false>(terms, count);
        norm += sum_of<float, false>(weights, count);
    }
    return sum / norm;
}

// Estimates the error variance of a guess from its misfit. `variance` only weights the readings.
float observed_variance(const float* guess, float variance, const float* amplitude,
                        const float* noise, Index m, bool is_complex) {
    return (is_complex ? observed_parts<2> : observed_parts<1>)(guess, variance, amplitude, noise, m);
}

// The mean, divided by x, and the variance of a unit phasor with log density x cos(angle).
struct Phase {
    float mean_over_x, variance;
};

template <int Width> inline Phase phase_given(float x) {
    if (Width == 1) {
        const float tanh = 1 - 2 / (1 + fast_exp(2 * x));
        return {x < 0.05f ? 1 - x * x / 3 : tanh / x, 1 - tanh * tanh};
    }
    constexpr float large = 5;  // from here the asymptotic series of I1 / I0 is the more exact
    const float near = bessel_ratio_over_x(x < large ? x : large), t = 1 / (x < large ? large : x);
    const float gap = t * (0.5f + t * (0.125f + t * (0.125f + t * (25 / 128.f + t * 0.8f))));
    return {x < large ? near : t * (1 - gap), x < large ? 1 - near * near * x * x : gap * (2 - gap)};
}

template <int Width>
float posterior_parts(const float* __restrict guess, float variance,
                      const float* __restrict amplitude, const float* __restrict noise, Index m,
                      float* __restrict mean) {
    float terms[CHUNK], sum = 0;
    for (Index first = 0; first < m; first += CHUNK) {
        const Index count = m - first < CHUNK ? m - first : CHUNK;
        for (Index c = 0; c < count; c++) {
            const Index i = first + c;
            const float precision = 1 / (variance + noise[i]), share = variance * precision;
            const float pull = Width * amplitude[i] * precision;
            const Phase phase = phase_given<Width>(pull * modulus<Width>(guess, i));
            const float gain = 1 - share + share * amplitude[i] * pull * phase.mean_over_x;
            for (int part = 0; part < Width; part++)
                mean[Width * i + part] = gain * guess[Width * i + part];
            terms[c] = 1 - share + share * precision * amplitude[i] * amplitude[i] * phase.variance;
        }
        sum += sum_of<float, false>(terms, count);
    }
    return sum / m;
}

// Writes each field's posterior mean. Returns the average posterior variance over `variance`.
float field_posterior(const float* guess, float variance, const float* amplitude,
                      const float* noise, Index m, bool is_complex, float* mean) {
    auto variant = is_complex ? posterior_parts<2> : posterior_parts<1>;
    return variant(guess, variance, amplitude, noise, m, mean);
}

// Moves `message` a fraction `damping` of the way to the extrinsic mean, (mean - share guess) / (1
// - share). `message` may be the same array as `mean`.
void extrinsic(const float* mean, const float* guess, float share, float damping, Index count,
               float* message) {
    const float gain = damping / (1 - share), kept = 1 - damping;
    for (Index i = 0; i < count; i++)
        message[i] = gain * (mean[i] - share * guess[i]) + kept * message[i];
}

template <int Width>
float radial_parts(float* __restrict field, const float* __restrict q, const float* __restrict flat,
                   float gradient, Index m, Index modes, float* __restrict change,
                   float* __restrict residual) {
    for (Index i = 0; i < m; i++) change[i] = 0;
    for (Index first = 0; first < Width * m * modes; first += Width * m)
        for (Index i = 0; i < m; i++) {
            const Index at = first + Width * i;
            change[i] += Width == 2 ? q[at] * field[at] + q[at + 1] * field[at + 1] : q[at] * field[at];
        }
    if (flat) {
        for (Index i = 0; i < m; i++) field[i] = flat[i] * change[i];
        const float along = sum_of<float, false>(field, m);
        for (Index i = 0; i < m; i++) change[i] -= along * flat[i];
    }
    const float curvature = sum_of<float, true>(change, m);
    const float length = curvature > 1e-30f ? gradient / curvature : 0;
    for (Index i = 0; i < m; i++) residual[i] -= length * change[i];
    for (Index first = 0; first < Width * m * modes; first += Width * m)
        for (Index i = 0; i < m; i++)
            for (int part = 0; part < Width; part++)
                field[first + Width * i + part] = q[first + Width * i + part] * residual[i];
    return length;
}

// A step of conjugate gradients for J = Re(conj(q) A), summed over the modes, less its part along
// the unit vector `flat` unless that is null. `field` comes as A times the direction, and leaves as
// q times the residual; both hold one mode after the other. `gradient` is the squared norm of
// J^T residual. Returns the length of the step.
float radial_step(float* field, const float* q, const float* flat, float gradient, Index m,
                  Index modes, bool is_complex, float* scratch, float* residual) {
    auto variant = is_complex ? radial_parts<2> : radial_parts<1>;
    return variant(field, q, flat, gradient, m, modes, scratch, residual);
}
