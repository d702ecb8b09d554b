// The inner loops. They know only real numbers: a complex line is twice as many reals.
#pragma once
#include <stddef.h>
#include <stdint.h>

namespace grahtp {

typedef ptrdiff_t Index;

// How the numbers of a matrix are stored. Sums of bytes are exact, but those of a ROUNDED copy,
// which is in signed bytes, are taken in single precision.
enum Entry { DOUBLE, SINGLE, SIGNED, UNSIGNED, ROUNDED, BOOLEANS };

// NumPy takes any nonzero byte for True, and Pillow writes 255. C++'s bool allows only 1.
struct Boolean {
    uint8_t byte;
    Boolean() = default;
    constexpr explicit Boolean(int value) : byte(value) {}
    constexpr operator int() const { return byte != 0; }
};

inline Index size_of(Entry entry) { return entry == DOUBLE ? 8 : entry == SINGLE ? 4 : 1; }
inline bool sums_in_single(Entry entry) { return entry == SINGLE || entry == ROUNDED; }

// The contiguous lines of a matrix: its rows in C order, its columns in Fortran order.
struct Lines {
    const char* data;
    Index stride;  // bytes from one line to the next
    Index count, width;
    Entry entry;
    bool squared;  // use the squares of the entries
    bool paired;   // the entries are the parts of complex numbers
};

// The nonzeros of a Bernoulli-Gaussian prior: their mean square, and the odds that an entry is one.
struct Slab {
    float variance, odds;
    bool real, nonnegative;
    const float* log_odds;  // added to those of each entry
};

// Columns in single precision, each as `length` real parts and then, if complex, as many imaginary
// ones. The length is a multiple of PLANE_GRAIN.
constexpr Index PLANE_GRAIN = 16;
struct Planes {
    const float* const* columns;
    Index count, length;
    bool is_complex, real;  // of the columns, and of their coefficients
};

// The signs of at most MOST_SIGNS rows of a matrix. Bit i of words[(w * planes + p) * n + j]
// belongs to column j and row 32 w + i. Plane 0 has the sign of the real part. If the matrix is
// complex, plane 1 says whether the imaginary part has the other. PLANE_GRAIN more words are read.
constexpr Index MOST_SIGNS = 512;
struct Signs {
    const uint32_t* words;
    Index rows, n;
    bool is_complex, real;  // of the matrix, and of the signal
};

// The real part of an image and perhaps its imaginary part, each as a flat plane of `length`
// pixels. A block takes 4 pixels at each of the `steps`. `means`, unless null, is laid out alike.
struct Blocks {
    const float *image, *means;
    Index length, steps[3];
    int axes, planes;
};

// A coefficient of energy e has the gain w / (1 + w), where w = e^2 min(its block's mean e, busy) /
// strictness.
struct Shrinkage {
    float strictness, busy;
};

// A measured pattern. Projection maps u to u (slack + amplitude / sqrt(|u|^2 + background)).
struct Moduli {
    const float *amplitude, *slack, *background;
};

// The coefficients of an iteration of projections; see projections.h.
struct Relaxation {
    float reflection, step, leak;
};

constexpr Index TILE_BYTES = 49152;  // of sums: long runs stream best, and two stay in cache

// What loops.cpp provides for each instruction set.
struct Loops {
    void (*sum_lines)(const Lines&, const Index* chosen, const double* weights, int sets,
                      Index first, Index last, void* tiles, double* out);
    void (*dot_lines)(const Lines&, const void* weights, int sets, Index first, Index last,
                      double* out);
    void (*square_lines)(const Lines&, double* along, void* across);
    void (*jacobian)(const double* block, Index stride, Index m, Index k, bool is_complex,
                     bool real, const double* slope, bool single, void* out);
    void (*add_small_gram)(const void* J, Index m, Index k, bool single, double* H);
    double (*amplitude_residual)(const double* field, const double* amplitude, Index m,
                                 bool is_complex, double* phase, double* residual);
    void (*field_score)(const float* guess, float variance, const float* amplitude,
                        const float* noise, Index m, bool is_complex, float* out);
    float (*spike_and_slab)(const float* noisy, float noise, Index n, const Slab&, float* mean);
    bool (*round_line)(const void* line, Entry, Index width, double gain, int8_t* out);
    void (*combine_planes)(const Planes&, const double* coefficients, float* field);
    void (*correlate_planes)(const Planes&, const float* field, double* out);
    float (*rice_residual)(float* field, const float* amplitude, float variance, Index length,
                           bool is_complex);
    void (*add_signs)(const double* row, Index n, bool is_complex, int bit, uint32_t* words);
    Index (*best_partner)(const Signs&, Index anchor, double* score);
    float (*observed_variance)(const float* guess, float variance, const float* amplitude,
                               const float* noise, Index m, bool is_complex);
    float (*field_posterior)(const float* guess, float variance, const float* amplitude,
                             const float* noise, Index m, bool is_complex, float* mean);
    void (*extrinsic)(const float* mean, const float* guess, float share, float damping,
                      Index count, float* message);
    float (*radial_step)(float* field, const float* q, const float* flat, float gradient, Index m,
                         Index modes, bool is_complex, float* scratch, float* residual);
    void (*shrink_blocks)(const Blocks&, const Shrinkage&, float* sums, float* weights);
    float (*reflect)(float* v, const float* p, const Moduli&, const Relaxation&, Index count);
    void (*keep_largest)(const float* v, const float* allowed, Index n, Index k, bool real,
                         bool nonnegative, float* scores, float* out);
};

const Loops& loops();
const char* instruction_set(int position);  // the usable ones, best first; null past the last
const char* current_instruction_set();
bool use_instruction_set(const char* name);

// out[set][j] = sum over l and part of weights[set][l][part] * line(chosen[l])[j][part], where only
// paired lines have two parts. Null chooses the lines in order. False if memory ran out.
bool sum_lines(const Lines&, const Index* chosen, const double* weights, int sets, double* out,
               int threads);
// out[set][l] = sum over c of weights[set][c] * line(l)[c]. False if memory ran out.
bool dot_lines(const Lines&, const double* weights, int sets, double* out, int threads);

// The sorted positions of the k largest scores; the lower position wins a tie.
// Returns 0, or 1 if a score is not finite, or 2 if memory ran out.
int select_largest(const double* score, Index n, Index k, Index* out);

// Copies entries (rows[i], columns[j]) to out[j * stride + i], widening them to double. The steps
// are in bytes, and null rows are the first `count`.
void gather_entries(const char* data, Index row_step, Index column_step, bool is_complex,
                    Entry entry, const Index* rows, Index count, const Index* columns, Index k,
                    double* out, Index stride);

// Transposes `count` lines of byte entries. The steps are the bytes from one line to the next.
void transpose_bytes(const char* from, Index from_step, Index count, Index length, bool is_complex,
                     char* to, Index to_step);

// Whether to prefetch all the way to the first level of cache. AMD's cores are fastest so. Others
// stop at the second, which can wait for many more lines at once.
extern const bool PREFETCH_NEAR;

inline void prefetch(const void* address, bool to_first = PREFETCH_NEAR) {
#if defined(__GNUC__) || defined(__clang__)  // clang-cl defines only the second
    to_first ? __builtin_prefetch(address, 0, 3) : __builtin_prefetch(address, 0, 2);
#endif
}

}  // namespace grahtp
