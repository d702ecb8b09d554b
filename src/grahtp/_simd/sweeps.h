// The two ways to read A: add its lines up, or take the dot product of each. Both apply one or
// two sets of weights in the same read, and follow several lines at once to keep memory busy.
// Sums are taken in T, and the entries are stored as S.

constexpr int LINES_PER_GROUP = 8;
constexpr Index PREFETCH_BYTES = 1024;  // or half that, when prefetching to the first-level cache
constexpr Index CACHE_LINE = 64;

template <class S> inline const S* line(const Lines& lines, const Index* chosen, Index l) {
    return reinterpret_cast<const S*>(lines.data + (chosen ? chosen[l] : l) * lines.stride);
}

template <class T, class S, int Sets, bool Squared, int Group>
inline void add_group(const Lines& lines, const Index* chosen, Index l, const double* weights,
                      Index first, Index width, T (*sums)[TILE_BYTES / sizeof(T)]) {
    constexpr Index step = CACHE_LINE / sizeof(S);
    const bool to_first = PREFETCH_NEAR;
    const Index ahead = (PREFETCH_BYTES >> to_first) / sizeof(S);
    constexpr Index turns = lanes<T> == 1 ? 2 : 1;  // packs that hold the two parts of a number
    const S *now[Group], *next[Group];
    Pack<T> weight[turns][Sets][Group];  // those of the two parts alternate
    auto weight_of = [&](int set, int g, Index c) {
        return T(weights[(set * lines.count + l + g) * (1 + lines.paired) + (c & lines.paired)]);
    };
    for (int g = 0; g < Group; g++) {
        now[g] = line<S>(lines, chosen, l + g) + first;
        next[g] = l + g + Group < lines.count ? line<S>(lines, chosen, l + g + Group) + first
                                              : now[g];
        for (int set = 0; set < Sets; set++)
            for (Index turn = 0; turn < turns; turn++)
                weight[turn][set][g] = alternating(weight_of(set, g, turn), weight_of(set, g, 1));
    }
    auto add_pack = [&](Index c) {
        Pack<T> sum[Sets];
        for (int set = 0; set < Sets; set++) sum[set] = load(sums[set] + c);
        for (int g = 0; g < Group; g++) {
            Pack<T> entry = widened<T>(now[g] + c);
            if (Squared) entry *= entry;
            for (int set = 0; set < Sets; set++) sum[set] += weight[c % turns][set][g] * entry;
        }
        for (int set = 0; set < Sets; set++) store(sums[set] + c, sum[set]);
    };
    Index c = 0;
    for (; c + step + ahead <= width; c += step) {
        for (int g = 0; g < Group; g++) prefetch(now[g] + c + ahead, to_first);
        for (Index lane = 0; lane < step; lane += lanes<T>) add_pack(c + lane);
    }
    for (Index start = c; c && c + step <= width; c += step) {
        for (int g = 0; g < Group; g++) prefetch(next[g] + (c - start), to_first);
        for (Index lane = 0; lane < step; lane += lanes<T>) add_pack(c + lane);
    }
    for (; c + lanes<T> <= width; c += lanes<T>) add_pack(c);
    for (; c < width; c++)
        for (int set = 0; set < Sets; set++) {
            T sum = 0;
            for (int g = 0; g < Group; g++)
                sum += weight_of(set, g, c) * now[g][c] * (Squared ? now[g][c] : 1);
            sums[set][c] += sum;
        }
}

template <class T, class S, int Sets, bool Squared>
void sum_tiles(const Lines& lines, const Index* chosen, const double* weights, Index first,
               Index last, void* __restrict tiles, double* out) {
    constexpr Index tile = TILE_BYTES / sizeof(T);
    const auto sums = static_cast<T(*)[tile]>(tiles);
    for (; first < last; first += tile) {
        Index width = last - first < tile ? last - first : tile, l = 0;
        for (int set = 0; set < Sets; set++) memset(sums[set], 0, width * sizeof(T));
        for (; l + LINES_PER_GROUP <= lines.count; l += LINES_PER_GROUP)
            add_group<T, S, Sets, Squared, LINES_PER_GROUP>(lines, chosen, l, weights, first, width,
                                                            sums);
        for (; l + 3 <= lines.count; l += 3)
            add_group<T, S, Sets, Squared, 3>(lines, chosen, l, weights, first, width, sums);
        for (; l < lines.count; l++)
            add_group<T, S, Sets, Squared, 1>(lines, chosen, l, weights, first, width, sums);
        for (int set = 0; set < Sets; set++) {
            double* to = out + ((set * lines.width + first) >> lines.paired);
            if (lines.paired)
                for (Index j = 0; j < width / 2; j++)
                    to[j] = sums[set][2 * j] + sums[set][2 * j + 1];
            else
                for (Index j = 0; j < width; j++) to[j] = sums[set][j];
        }
    }
}

template <class T, class S, int Sets, bool Squared, int Group>
inline void dot_group(const Lines& lines, Index l, const T* weights, double* out) {
    const S* now[Group];
    for (int g = 0; g < Group; g++) now[g] = line<S>(lines, nullptr, l + g);
    const Index width = lines.width;
    // Short lines do not trigger the hardware prefetcher.
    if (width * Index(sizeof(S)) <= PREFETCH_BYTES && l + 4 * Group <= lines.count)
        for (int g = 3 * Group; g < 4 * Group; g++)
            for (Index c = 0; c < width; c += CACHE_LINE / sizeof(S))
                prefetch(line<S>(lines, nullptr, l + g) + c);
    Pack<T> sums[Sets][Group] = {};
    Index c = 0;
    for (; c + lanes<T> <= width; c += lanes<T>)
        for (int g = 0; g < Group; g++) {
            Pack<T> entry = widened<T>(now[g] + c);
            if (Squared) entry *= entry;
            for (int set = 0; set < Sets; set++)
                sums[set][g] += load(weights + set * width + c) * entry;
        }
    for (int g = 0; g < Group; g++)
        for (int set = 0; set < Sets; set++) {
            T sum = total<T>(sums[set][g]);
            for (Index rest = c; rest < width; rest++)
                sum += weights[set * width + rest] * (Squared ? now[g][rest] * now[g][rest]
                                                              : now[g][rest]);
            out[set * lines.count + l + g] = sum;
        }
}

template <class T, class S, int Sets, bool Squared>
void dot_range(const Lines& lines, const void* weights, Index first, Index last, double* out) {
    const T* typed = static_cast<const T*>(weights);
    for (; first + 4 <= last; first += 4)
        dot_group<T, S, Sets, Squared, 4>(lines, first, typed, out);
    for (; first < last; first++) dot_group<T, S, Sets, Squared, 1>(lines, first, typed, out);
}

template <class T, class S, int Group>
inline void square_group(const Lines& lines, Index l, double* along, T* across) {
    const S* now[Group];
    for (int g = 0; g < Group; g++) now[g] = line<S>(lines, nullptr, l + g);
    Pack<T> sums[Group] = {};
    const Index width = lines.width, packed = width - width % lanes<T>;
    for (Index c = 0; c < packed; c += lanes<T>) {
        Pack<T> sum = load(across + c);
        for (int g = 0; g < Group; g++) {
            Pack<T> entry = widened<T>(now[g] + c);
            sums[g] += entry * entry;
            sum += entry * entry;
        }
        store(across + c, sum);
    }
    for (int g = 0; g < Group; g++) {
        along[l + g] = total<T>(sums[g]);
        for (Index c = packed; c < width; c++) {
            along[l + g] += now[g][c] * now[g][c];
            across[c] += now[g][c] * now[g][c];
        }
    }
}

template <class T, class S> void square_lines(const Lines& lines, double* along, void* across) {
    Index l = 0;
    for (; l + 4 <= lines.count; l += 4)
        square_group<T, S, 4>(lines, l, along, static_cast<T*>(across));
    for (; l < lines.count; l++) square_group<T, S, 1>(lines, l, along, static_cast<T*>(across));
}

// out = gain * line, rounded and clipped to a byte. Returns whether the line is finite.
template <class T, class S>
bool round_line(const void* line, Index width, double gain, int8_t* __restrict out) {
    const S* __restrict from = static_cast<const S*>(line);
    int32_t faults = 0;
    Index c = 0;
#if PACK_BYTES > 16  // compilers narrow through several registers, at a quarter of this speed
    __m256 zeros = {};  // NaN once a value is not finite
    const __m256 most = _mm256_set1_ps(127);
    auto rounded = [&](const S* at) {
        __m256 values;
        for (int lane = 0; lane < 8; lane++) values[lane] = float(at[lane] * T(gain));
        zeros += values - values;
        return _mm256_cvtps_epi32(_mm256_min_ps(_mm256_max_ps(values, -most), most));
    };
    for (; c + 32 <= width; c += 32) {
        for (Index ahead = 0; ahead < 32; ahead += CACHE_LINE / sizeof(S))
            prefetch(from + c + ahead + 4 * PREFETCH_BYTES / sizeof(S));
        const __m256i bytes =
            _mm256_packs_epi16(_mm256_packs_epi32(rounded(from + c), rounded(from + c + 8)),
                               _mm256_packs_epi32(rounded(from + c + 16), rounded(from + c + 24)));
        const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
        _mm256_storeu_si256(reinterpret_cast<__m256i*>(out + c),
                            _mm256_permutevar8x32_epi32(bytes, order));
    }
    for (int lane = 0; lane < 8; lane++) faults |= zeros[lane] != 0;
#endif
    for (; c < width; c++) {
        float value = float(from[c] * T(gain));
        faults |= value - value != 0;
        value = value > -127 ? value : -127;
        value = value < 127 ? value : 127;
        out[c] = int8_t(int32_t(value + 128.5f) - 128);
    }
    return !faults;
}

// In the order of `Entry`. VARIANTS is then indexed by [sets - 1][squared].
#define ENTRIES(f) \
    {f(double, double), f(float, float), f(double, int8_t), f(double, uint8_t), f(float, int8_t), \
     f(double, Boolean)}
#define VARIANTS(f, T, S) \
    {{f<T, S, 1, false>, f<T, S, 1, true>}, {f<T, S, 2, false>, f<T, S, 2, true>}}
#define SUMS(T, S) VARIANTS(sum_tiles, T, S)
#define DOTS(T, S) VARIANTS(dot_range, T, S)
#define SQUARES(T, S) square_lines<T, S>
#define ROUNDS(T, S) round_line<T, S>

void sum_any(const Lines& lines, const Index* chosen, const double* weights, int sets, Index first,
             Index last, void* tiles, double* out) {
    static constexpr decltype(&sum_tiles<float, float, 1, true>) variants[][2][2] = ENTRIES(SUMS);
    variants[lines.entry][sets - 1][lines.squared](lines, chosen, weights, first, last, tiles,
                                                   out);
}

void dot_any(const Lines& lines, const void* weights, int sets, Index first, Index last,
             double* out) {
    static constexpr decltype(&dot_range<float, float, 1, true>) variants[][2][2] = ENTRIES(DOTS);
    variants[lines.entry][sets - 1][lines.squared](lines, weights, first, last, out);
}

// Both ways in one read: the squares are summed along each line, and added to `across`, which has
// the type of the sums.
void square_any(const Lines& lines, double* along, void* across) {
    static constexpr decltype(&square_any) variants[] = ENTRIES(SQUARES);
    variants[lines.entry](lines, along, across);
}

bool round_any(const void* line, Entry entry, Index width, double gain, int8_t* out) {
    static constexpr decltype(&round_line<float, float>) variants[] = ENTRIES(ROUNDS);
    return variants[entry](line, width, gain, out);
}
