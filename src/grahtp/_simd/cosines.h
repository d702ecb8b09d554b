// Shrinkage in the cosine transform of every block of 4 pixels a side; see priors/image.py.
// Neighbouring blocks are processed side by side, so that the loops vectorise.

constexpr Index SIDE_BY_SIDE = 32;
typedef float Across[SIDE_BY_SIDE];

// The orthonormal 4-point transform, or its inverse, of lines[0], lines[Step], ...
template <Index Step, bool Inverse> inline void cosine4(Across* lines) {
    constexpr float high = 0.653281482f, low = 0.270598050f;
    for (Index c = 0; c < SIDE_BY_SIDE; c++) {
        float &p = lines[0][c], &q = lines[Step][c], &r = lines[2 * Step][c], &s = lines[3 * Step][c];
        if (Inverse) {
            const float outer = 0.5f * (p + r), inner = 0.5f * (p - r);
            const float far = high * q + low * s, near = low * q - high * s;
            p = outer + far, q = inner + near, r = inner - near, s = outer - far;
        } else {
            const float outer = p + s, inner = q + r, far = p - s, near = q - r;
            p = 0.5f * (outer + inner), q = high * far + low * near;
            r = 0.5f * (outer - inner), s = low * far - high * near;
        }
    }
}

template <Index Size, bool Inverse, Index Step = 1> inline void cosines(Across* block) {
    for (Index first = 0; first < Size; first += 4 * Step)
        for (Index k = first; k < first + Step; k++) cosine4<Step, Inverse>(block + k);
    if constexpr (4 * Step < Size) cosines<Size, Inverse, 4 * Step>(block);
}

// Multiplies all coefficients but the first by their gains. `kept` gets the sum of squared gains.
template <Index Size, int Planes>
inline void shrink(Across* blocks, const Shrinkage& rule, Across& kept) {
    const float strictness = rule.strictness, busy = rule.busy;
    auto energy = [&](Index k, Index c) {
        float sum = 0;
        for (int plane = 0; plane < Planes; plane++)
            sum += blocks[plane * Size + k][c] * blocks[plane * Size + k][c];
        return sum * (1.0f / Planes);
    };
    Across activity = {};
    for (Index k = 1; k < Size; k++)
        for (Index c = 0; c < SIDE_BY_SIDE; c++) activity[c] += energy(k, c) * (1.0f / (Size - 1));
    for (Index c = 0; c < SIDE_BY_SIDE; c++) {
        activity[c] = (activity[c] < busy ? activity[c] : busy) / strictness;
        kept[c] = 1;
    }
    for (Index k = 1; k < Size; k++)
        for (Index c = 0; c < SIDE_BY_SIDE; c++) {
            const float gain = 1 - 1 / (1 + energy(k, c) * energy(k, c) * activity[c]);
            kept[c] += gain * gain;
            for (int plane = 0; plane < Planes; plane++) blocks[plane * Size + k][c] *= gain;
        }
}

template <Index Size, int Planes>
void shrink_sized(const Blocks& in, const Shrinkage& rule, float* __restrict sums,
                  float* __restrict weights) {
    Index offset[Size] = {};
    for (Index k = 0; k < Size; k++)
        for (int axis = 0; axis < in.axes; axis++) offset[k] += (k >> 2 * axis & 3) * in.steps[axis];
    const Index total = in.length - offset[Size - 1];
    Across blocks[Planes * Size] = {}, weight;
    auto work = [&](Index first, const Index count) {
        for (int plane = 0; plane < Planes; plane++) {
            Across* block = blocks + plane * Size;
            const Index at = plane * in.length + first;
            for (Index k = 0; k < Size; k++)
                memcpy(block[k], in.image + at + offset[k], count * sizeof(float));
            cosines<Size, false>(block);
            if (in.means) memcpy(block[0], in.means + at, count * sizeof(float));
        }
        shrink<Size, Planes>(blocks, rule, weight);
        for (Index c = 0; c < SIDE_BY_SIDE; c++) weight[c] = 1 / weight[c];
        for (int plane = 0; plane < Planes; plane++) cosines<Size, true>(blocks + plane * Size);
        for (Index turn = 0; turn < Size; turn++) {
            // Overlapping stores in a row would stall, so the first axis goes slowest.
            const Index k = turn % (Size / 4) * 4 + turn / (Size / 4), at = first + offset[k];
            for (Index c = 0; c < count; c++) weights[at + c] += weight[c];
            for (int plane = 0; plane < Planes; plane++)
                for (Index c = 0; c < count; c++)
                    sums[plane * in.length + at + c] += weight[c] * blocks[plane * Size + k][c];
        }
    };
    Index first = 0;
    for (; first + SIDE_BY_SIDE <= total; first += SIDE_BY_SIDE) work(first, SIDE_BY_SIDE);
    if (first < total) work(first, total - first);
}

// Adds each shrunk block, times its weight, to `sums`, and that weight to `weights`.
void shrink_blocks(const Blocks& in, const Shrinkage& rule, float* sums, float* weights) {
    constexpr decltype(&shrink_blocks) variants[3][2] = {
        {shrink_sized<4, 1>, shrink_sized<4, 2>},
        {shrink_sized<16, 1>, shrink_sized<16, 2>},
        {shrink_sized<64, 1>, shrink_sized<64, 2>},
    };
    variants[in.axes - 1][in.planes - 1](in, rule, sums, weights);
}
