// The two ways to read A: add its lines up, or take the dot product of each. Both apply one or
// two sets of weights in the same read, and follow several lines at once to keep memory busy.

constexpr int GROUP = 4;
constexpr Index TILE_BYTES = 65536;  // long runs stream best; two tiles of sums stay in cache
constexpr Index AHEAD_BYTES = 512;
constexpr Index CACHE_LINE = 64;

template <class T> inline const T* line(const Lines& lines, const Index* chosen, Index l) {
    return reinterpret_cast<const T*>(lines.data + (chosen ? chosen[l] : l) * lines.stride);
}

template <class T, int Sets, bool Squared, int Group>
inline void add_group(const Lines& lines, const Index* chosen, Index l, const double* weights,
                      Index first, Index width, T (*sums)[TILE_BYTES / sizeof(T)]) {
    const T *now[Group], *next[Group];
    constexpr Index step = CACHE_LINE / sizeof(T), ahead = AHEAD_BYTES / sizeof(T);
    T weight[Sets][Group][step];  // those of the two parts take turns
    for (int g = 0; g < Group; g++) {
        now[g] = line<T>(lines, chosen, l + g) + first;
        next[g] = l + g + Group < lines.count ? line<T>(lines, chosen, l + g + Group) + first
                                              : now[g];
        for (int set = 0; set < Sets; set++) {
            const double* parts = weights + (set * lines.count + l + g) * (1 + lines.paired);
            for (Index c = 0; c < step; c++) weight[set][g][c] = T(parts[c & lines.paired]);
        }
    }
    Index c = 0;
    for (; c + step <= width; c += step) {
        for (int g = 0; g < Group; g++)
            prefetch(c + ahead < width ? now[g] + c + ahead : next[g] + (c + ahead - width));
        for (Index lane = 0; lane < step; lane += lanes<T>) {
            Pack<T> sum[Sets];
            for (int set = 0; set < Sets; set++) sum[set] = load(sums[set] + c + lane);
            for (int g = 0; g < Group; g++) {
                Pack<T> entry = load(now[g] + c + lane);
                if (Squared) entry *= entry;
                for (int set = 0; set < Sets; set++)
                    sum[set] += load(weight[set][g] + lane % 2) * entry;
            }
            for (int set = 0; set < Sets; set++) store(sums[set] + c + lane, sum[set]);
        }
    }
    for (; c < width; c++)
        for (int g = 0; g < Group; g++)
            for (int set = 0; set < Sets; set++)
                sums[set][c] += weight[set][g][c % 2] * now[g][c] * (Squared ? now[g][c] : 1);
}

template <class T, int Sets, bool Squared>
void sum_tiles(const Lines& lines, const Index* chosen, const double* weights, Index first,
               Index last, double* out) {
    constexpr Index tile = TILE_BYTES / sizeof(T);
    alignas(CACHE_LINE) T sums[Sets][tile];
    for (; first < last; first += tile) {
        Index width = last - first < tile ? last - first : tile, l = 0;
        for (int set = 0; set < Sets; set++) memset(sums[set], 0, width * sizeof(T));
        for (; l + GROUP <= lines.count; l += GROUP)
            add_group<T, Sets, Squared, GROUP>(lines, chosen, l, weights, first, width, sums);
        for (; l < lines.count; l++)
            add_group<T, Sets, Squared, 1>(lines, chosen, l, weights, first, width, sums);
        for (int set = 0; set < Sets; set++)
            if (lines.paired)
                for (Index c = 0; c < width; c += 2)
                    out[(set * lines.width + first + c) / 2] = sums[set][c] + sums[set][c + 1];
            else
                for (Index c = 0; c < width; c++) out[set * lines.width + first + c] = sums[set][c];
    }
}

template <class T, int Sets, bool Squared, int Group>
inline void dot_group(const Lines& lines, Index l, const T* weights, double* out) {
    const T* now[Group];
    for (int g = 0; g < Group; g++) now[g] = line<T>(lines, nullptr, l + g);
    const Index width = lines.width;
    Pack<T> sums[Sets][Group] = {};
    Index c = 0;
    for (; c + lanes<T> <= width; c += lanes<T>)
        for (int g = 0; g < Group; g++) {
            Pack<T> entry = load(now[g] + c);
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

template <class T, int Sets, bool Squared>
void dot_range(const Lines& lines, const void* weights, Index first, Index last, double* out) {
    const T* typed = static_cast<const T*>(weights);
    for (; first + GROUP <= last; first += GROUP)
        dot_group<T, Sets, Squared, GROUP>(lines, first, typed, out);
    for (; first < last; first++) dot_group<T, Sets, Squared, 1>(lines, first, typed, out);
}

template <class T, int Group>
inline void square_group(const Lines& lines, Index l, double* along, T* across) {
    const T* now[Group];
    for (int g = 0; g < Group; g++) now[g] = line<T>(lines, nullptr, l + g);
    Pack<T> sums[Group] = {};
    const Index width = lines.width, packed = width - width % lanes<T>;
    for (Index c = 0; c < packed; c += lanes<T>) {
        Pack<T> sum = load(across + c);
        for (int g = 0; g < Group; g++) {
            Pack<T> entry = load(now[g] + c);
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

template <class T> void square_lines(const Lines& lines, double* along, void* across) {
    Index l = 0;
    for (; l + GROUP <= lines.count; l += GROUP)
        square_group<T, GROUP>(lines, l, along, static_cast<T*>(across));
    for (; l < lines.count; l++) square_group<T, 1>(lines, l, along, static_cast<T*>(across));
}

// Both ways in one read, for a small A: the squares are summed along each line, and added to
// `across`, which has the type of the entries.
void square_any(const Lines& lines, double* along, void* across) {
    (lines.single ? square_lines<float> : square_lines<double>)(lines, along, across);
}

// Indexed by [single][sets - 1][squared].
#define VARIANTS(f)                                                                         \
    {{{f<double, 1, false>, f<double, 1, true>}, {f<double, 2, false>, f<double, 2, true>}}, \
     {{f<float, 1, false>, f<float, 1, true>}, {f<float, 2, false>, f<float, 2, true>}}}

void sum_any(const Lines& lines, const Index* chosen, const double* weights, int sets, Index first,
             Index last, double* out) {
    static constexpr decltype(&sum_tiles<float, 1, true>) variants[2][2][2] = VARIANTS(sum_tiles);
    variants[lines.single][sets - 1][lines.squared](lines, chosen, weights, first, last, out);
}

void dot_any(const Lines& lines, const void* weights, int sets, Index first, Index last,
             double* out) {
    static constexpr decltype(&dot_range<float, 1, true>) variants[2][2][2] = VARIANTS(dot_range);
    variants[lines.single][sets - 1][lines.squared](lines, weights, first, last, out);
}
