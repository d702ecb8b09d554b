// A pack is as many numbers as fill one vector register. If PACK_BYTES is 0 it is one number.
#if PACK_BYTES
template <class T> struct PackOf { typedef T type __attribute__((vector_size(PACK_BYTES))); };
#else
template <class T> struct PackOf { typedef T type; };
#endif
template <class T> using Pack = typename PackOf<T>::type;
template <class T> constexpr Index lanes = sizeof(Pack<T>) / sizeof(T);

// NumPy promises no vector alignment, so loads and stores go through memcpy.
template <class T> inline Pack<T> load(const T* from) {
    Pack<T> pack;
    memcpy(&pack, from, sizeof pack);
    return pack;
}

// A pack of T from as many narrower numbers. Compilers would widen bytes one at a time.
template <class T, class Stored> inline Pack<T> widened(const Stored* from) {
    if constexpr (sizeof(T) == sizeof(Stored)) {
        return load(from);
    } else {
        constexpr int all_ones = Stored(-1);
        [[maybe_unused]] constexpr bool is_signed = all_ones < 0, is_boolean = all_ones == 1;
#if PACK_BYTES > 16  // not __AVX2__, which -march defines for the portable loops too
        __m128i bytes = {};
        memcpy(&bytes, from, lanes<T>);
        if (is_boolean) bytes = _mm_min_epu8(bytes, _mm_set1_epi8(1));
        if constexpr (lanes<T> == 4) {
            __m128i integers = is_signed ? _mm_cvtepi8_epi32(bytes) : _mm_cvtepu8_epi32(bytes);
            return _mm256_cvtepi32_pd(integers);
        } else if constexpr (lanes<T> == 8) {
            __m256i integers = is_signed ? _mm256_cvtepi8_epi32(bytes) : _mm256_cvtepu8_epi32(bytes);
            if constexpr (sizeof(T) == 4) return _mm256_cvtepi32_ps(integers);
            else return _mm512_maskz_cvtepi32_pd(-1, integers);
        } else {
            return _mm512_maskz_cvtepi32_ps(-1, _mm512_maskz_cvtepi8_epi32(-1, bytes));
        }
#elif defined(GRAHTP_NEON)
        // Each byte goes to the top of its lane, which is then read as a fixed-point number.
        uint32_t word = 0;
        memcpy(&word, from, lanes<T>);
        uint8x16_t bytes = uint8x16_t(vdupq_n_u32(word));
        if (is_boolean) bytes = vminq_u8(bytes, vdupq_n_u8(1));
        constexpr uint8_t o = 255;  // an index that gives zero
        if constexpr (sizeof(T) == 4) {
            bytes = vqtbl1q_u8(bytes, uint8x16_t{o, o, o, 0, o, o, o, 1, o, o, o, 2, o, o, o, 3});
            return vcvtq_n_f32_s32(int32x4_t(bytes), 24);
        } else {
            bytes = vqtbl1q_u8(bytes, uint8x16_t{o, o, o, o, o, o, o, 0, o, o, o, o, o, o, o, 1});
            return is_signed ? vcvtq_n_f64_s64(int64x2_t(bytes), 56)
                             : vcvtq_n_f64_u64(uint64x2_t(bytes), 56);
        }
#else
        T parts[lanes<T>];
        for (Index lane = 0; lane < lanes<T>; lane++) parts[lane] = from[lane];
        return load(parts);
#endif
    }
}

template <class T> inline void store(T* to, Pack<T> pack) { memcpy(to, &pack, sizeof pack); }

template <class T> inline Pack<T> alternating(T even, T odd) {
    T evens[lanes<T>], odds[lanes<T>];
    for (Index lane = 0; lane < lanes<T>; lane++) evens[lane] = 1 - lane % 2, odds[lane] = lane % 2;
    return even * load(evens) + odd * load(odds);
}

#if PACK_BYTES
template <class T, int Bytes> inline T folded(const void* pack) {
    typedef T Half __attribute__((vector_size(Bytes / 2)));
    Half halves[2];
    memcpy(halves, pack, Bytes);
    const Half sum = halves[0] + halves[1];
    if constexpr (Bytes == 2 * sizeof(T)) return sum[0];
    else return folded<T, Bytes / 2>(&sum);
}

template <class T> inline T total(Pack<T> pack) { return folded<T, PACK_BYTES>(&pack); }
#else
template <class T> inline T total(Pack<T> pack) { return pack; }
#endif

// Compilers keep a plain sum serial; this one has an accumulator in each lane.
template <class T, bool Squared> inline T sum_of(const T* values, Index n) {
    Pack<T> sums = {};
    Index i = 0;
    for (; i + lanes<T> <= n; i += lanes<T>) {
        Pack<T> pack = load(values + i);
        sums += Squared ? pack * pack : pack;
    }
    T sum = total<T>(sums);
    for (; i < n; i++) sum += Squared ? values[i] * values[i] : values[i];
    return sum;
}
