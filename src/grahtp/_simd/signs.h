// Columns compared by the signs of their entries alone, 32 rows to a word.

// Sets one bit of each column's words from a row. Signs are taken about the mean of the row, and on
// tilted axes, so that no common constellation has a symbol on an axis.
void add_signs(const double* __restrict row, Index n, bool is_complex, int bit,
               uint32_t* __restrict words) {
    constexpr double tilt = 0.3;
    const Index sample = n < 256 ? n : 256;
    if (!is_complex) {
        const double mean = sum_of<double, false>(row, sample) / sample;
        for (Index j = 0; j < n; j++) words[j] |= uint32_t(row[j] > mean) << bit;
        return;
    }
    double re = 0, im = 0;
    for (Index j = 0; j < sample; j++) re += row[2 * j], im += row[2 * j + 1];
    const double along = (re + tilt * im) / sample, across = (im - tilt * re) / sample;
    for (Index j = 0; j < n; j++) {
        const uint32_t first = row[2 * j] + tilt * row[2 * j + 1] > along;
        const uint32_t second = row[2 * j + 1] - tilt * row[2 * j] > across;
        words[j] |= first << bit;
        words[n + j] |= (first ^ second) << bit;
    }
}

using Words = Pack<uint32_t>;

// A population count in two steps, of which only the first is taken for every word.
inline Words ones_in_bytes(Words w) {
#if PACK_BYTES > 16  // each half of a byte is looked up in a table
    const __m128i table = _mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4);
    auto look_up = [&](Words halves) {
#if PACK_BYTES == 64
        return Words(_mm512_shuffle_epi8(_mm512_maskz_broadcast_i32x4(-1, table), __m512i(halves)));
#else
        return Words(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(table), __m256i(halves)));
#endif
    };
    return look_up(w & 0x0f0f0f0f) + look_up(w >> 4 & 0x0f0f0f0f);
#elif defined(GRAHTP_NEON)
    return Words(vcntq_u8(uint8x16_t(w)));
#else
    w -= w >> 1 & 0x55555555;
    w = (w & 0x33333333) + (w >> 2 & 0x33333333);
    return (w + (w >> 4)) & 0x0f0f0f0f;
#endif
}

inline Words sum_of_bytes(Words w) {
    w = (w & 0x00ff00ff) + (w >> 8 & 0x00ff00ff);
    return (w + (w >> 16)) & 0xffff;
}

// The product of two quadrants is one of four symbols, so two counts give its sum over the rows: on
// the axes for its real part alone, and on the diagonals for its modulus.
template <bool Complex, bool Real> Index best_typed(const Signs& S, Index anchor, uint32_t* most) {
    constexpr Index step = lanes<uint32_t>;
    uint32_t scores[step], places[step];
    for (Index lane = 0; lane < step; lane++) places[lane] = uint32_t(anchor + 1 + lane);
    Words place = load(places), best = {}, best_place = place;
    for (Index j = anchor + 1; j < S.n; j += step, place += uint32_t(step)) {
        Words first = {}, second = {};
        for (Index w = 0; w < (S.rows + 31) / 32; w++) {
            const uint32_t *sign = S.words + w * (1 + Complex) * S.n, *odd = sign + Complex * S.n;
            Words differ = load(sign + j) ^ sign[anchor];
            if (!Real) differ ^= load(odd + j) & ~odd[anchor];
            first += ones_in_bytes(differ);
            if (Complex) second += ones_in_bytes(differ ^ load(odd + j) ^ odd[anchor]);
        }
        // A difference that wraps round still has the right square.
        first = uint32_t(S.rows) - 2 * sum_of_bytes(first);
        if (Complex) second = uint32_t(S.rows) - 2 * sum_of_bytes(second);
        Words score = Real ? (first + second) * (first + second) : first * first + second * second;
        score = place < uint32_t(S.n) ? score : Words{};
        best_place = score > best ? place : best_place;
        best = score > best ? score : best;
    }
    store(scores, best), store(places, best_place);
    Index winner = 0;
    for (Index lane = 1; lane < step; lane++)
        winner = scores[lane] > scores[winner] ? lane : winner;
    *most = scores[winner];
    return places[winner];
}

// Returns the column after `anchor` that is most correlated with it. The score is their squared
// correlation over that expected by chance.
Index best_partner(const Signs& S, Index anchor, double* score) {
    auto variant = !S.is_complex ? best_typed<false, true>
                   : S.real      ? best_typed<true, true>
                                 : best_typed<true, false>;
    uint32_t most;
    const Index partner = variant(S, anchor, &most);
    *score = double(most) / (S.rows * (1 + S.is_complex));
    return partner;
}
