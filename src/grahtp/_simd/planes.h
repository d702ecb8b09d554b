// A few columns in single precision, for searches that try many supports. A field has the same
// layout as a column. Coefficients are doubles, and complex ones are pairs.

template <bool Complex, bool Real, int Packs>
inline void combine_packs(const Planes& B, const double* v, Index i, float* u) {
    constexpr Index step = lanes<float>;
    Pack<float> re[Packs] = {}, im[Packs] = {};
    for (Index j = 0; j < B.count; j++) {
        const float a = float(v[Real ? j : 2 * j]), b = Real ? 0 : float(v[2 * j + 1]);
        for (int p = 0; p < Packs; p++) {
            const float* at = B.columns[j] + i + p * step;
            re[p] += a * load(at);
            if (Complex) im[p] += a * load(at + B.length);
            if (!Real) re[p] -= b * load(at + B.length), im[p] += b * load(at);
        }
    }
    for (int p = 0; p < Packs; p++) {
        store(u + i + p * step, re[p]);
        if (Complex) store(u + B.length + i + p * step, im[p]);
    }
}

template <bool Complex, bool Real> void combine_typed(const Planes& B, const double* v, float* u) {
    Index i = 0;
    for (; i + 4 * lanes<float> <= B.length; i += 4 * lanes<float>)
        combine_packs<Complex, Real, 4>(B, v, i, u);
    for (; i < B.length; i += lanes<float>) combine_packs<Complex, Real, 1>(B, v, i, u);
}

// u = B v.
void combine_planes(const Planes& B, const double* v, float* u) {
    auto variant = !B.is_complex ? combine_typed<false, true>
                   : B.real      ? combine_typed<true, true>
                                 : combine_typed<true, false>;
    variant(B, v, u);
}

template <bool Real, int Group>
inline void correlate_group(const Planes& B, Index j, const float* r, double* out) {
    Pack<float> sums[Group][4] = {};
    const Index length = Real && B.is_complex ? 2 * B.length : B.length;
    for (Index i = 0; i < length; i += lanes<float>)
        for (int g = 0; g < Group; g++) {
            const float* at = B.columns[j + g] + i;
            sums[g][0] += load(at) * load(r + i);
            if (Real) continue;
            sums[g][1] += load(at + length) * load(r + length + i);
            sums[g][2] += load(at) * load(r + length + i);
            sums[g][3] += load(at + length) * load(r + i);
        }
    for (int g = 0; g < Group; g++) {
        out[Real ? j + g : 2 * (j + g)] = total<float>(sums[g][0] + sums[g][1]);
        if (!Real) out[2 * (j + g) + 1] = total<float>(sums[g][2] - sums[g][3]);
    }
}

template <bool Real> void correlate_typed(const Planes& B, const float* r, double* out) {
    constexpr int group = Real ? 4 : 2;
    Index j = 0;
    for (; j + group <= B.count; j += group) correlate_group<Real, group>(B, j, r, out);
    for (; j < B.count; j++) correlate_group<Real, 1>(B, j, r, out);
}

// out = B^H r, or its real part.
void correlate_planes(const Planes& B, const float* r, double* out) {
    (B.real ? correlate_typed<true> : correlate_typed<false>)(B, r, out);
}

// Replaces a guess u at the fields by (their posterior mean - u), if the truth is u plus Gaussian
// noise with this variance in each real part. Returns the sum of (|u| - amplitude)^2.
float rice_residual(float* __restrict u, const float* __restrict amplitude, float variance,
                    Index length, bool is_complex) {
    constexpr Index chunk = 256;
    const float precision = 1 / variance;
    float miss[chunk], misfit = 0;
    for (Index first = 0; first < length; first += chunk) {
        const Index count = length - first < chunk ? length - first : chunk;
        float *re = u + first, *im = re + (is_complex ? length : 0);
        const float* __restrict b = amplitude + first;
        for (Index i = 0; i < (is_complex ? count : 0); i++) {
            float modulus = sqrtf(re[i] * re[i] + im[i] * im[i]), gain = b[i] * precision;
            float factor = b[i] * gain * bessel_ratio_over_x(gain * modulus) - 1;
            miss[i] = modulus - b[i];
            re[i] *= factor, im[i] *= factor;
        }
        for (Index i = 0; i < (is_complex ? 0 : count); i++) {
            miss[i] = fabsf(re[i]) - b[i];
            re[i] = b[i] * (1 - 2 / (1 + fast_exp(2 * b[i] * re[i] * precision))) - re[i];
        }
        misfit += sum_of<float, true>(miss, count);
    }
    return misfit;
}
