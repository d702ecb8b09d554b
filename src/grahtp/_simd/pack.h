// A pack is as many numbers as fill one vector register. Without GNU C it is a single number.
#ifdef __GNUC__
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

template <class T> inline void store(T* to, Pack<T> pack) { memcpy(to, &pack, sizeof pack); }

template <class T> inline T total(Pack<T> pack) {
    T parts[lanes<T>], sum = 0;
    store(parts, pack);
    for (T part : parts) sum += part;
    return sum;
}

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
