// The inner loops. They know only real numbers: a complex line is twice as many reals.
#pragma once
#include <stddef.h>

namespace grahtp {

typedef ptrdiff_t Index;

// The contiguous lines of a matrix: its rows in C order, its columns in Fortran order.
struct Lines {
    const char* data;
    Index stride;  // bytes from one line to the next
    Index count, width;
    bool single;   // float, not double
    bool squared;  // use the squares of the entries
    bool paired;   // the entries are the parts of complex numbers
};

// The nonzeros of a Bernoulli-Gaussian prior: their mean square, and the odds that an entry is one.
struct Slab {
    float variance, odds;
    bool real, nonnegative;
};

// What loops.cpp provides for each instruction set.
struct Loops {
    void (*sum_lines)(const Lines&, const Index* chosen, const double* weights, int sets,
                      Index first, Index last, double* out);
    void (*dot_lines)(const Lines&, const void* weights, int sets, Index first, Index last,
                      double* out);
    void (*square_lines)(const Lines&, double* along, void* across);
    void (*jacobian)(const double* block, Index stride, Index m, Index k, bool is_complex,
                     bool real, const double* slope, bool single, void* out);
    double (*amplitude_residual)(const double* field, const double* amplitude, Index m,
                                 bool is_complex, double* phase, double* residual);
    void (*field_score)(const float* guess, float variance, const float* amplitude,
                        const float* noise, Index m, bool is_complex, float* out);
    float (*spike_and_slab)(const float* noisy, float noise, Index n, const Slab&, float* mean);
};

const Loops& loops();
const char* instruction_set(int position);  // the usable ones, best first; null past the last
const char* current_instruction_set();
bool use_instruction_set(const char* name);

// out[set][j] = sum over l and part of weights[set][l][part] * line(chosen[l])[j][part], where only
// paired lines have two parts. Null chooses the lines in order.
void sum_lines(const Lines&, const Index* chosen, const double* weights, int sets, double* out,
               int threads);
// out[set][l] = sum over c of weights[set][c] * line(l)[c]. False if memory ran out.
bool dot_lines(const Lines&, const double* weights, int sets, double* out, int threads);

// The sorted positions of the k largest scores; the lower position wins a tie.
// Returns 0, or 1 if a score is not finite, or 2 if memory ran out.
int select_largest(const double* score, Index n, Index k, Index* out);

// Copies entries (rows[i], columns[j]) to out[j * stride + i], widening them to double. The steps
// are in bytes, and null rows are the first `count`.
void gather_entries(const char* data, Index row_step, Index column_step, bool is_complex,
                    bool single, const Index* rows, Index count, const Index* columns, Index k,
                    double* out, Index stride);

inline void prefetch(const void* address) {
#ifdef __GNUC__
    __builtin_prefetch(address);
#endif
}

}  // namespace grahtp
