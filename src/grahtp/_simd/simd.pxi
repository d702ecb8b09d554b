# The Cython declarations of simd.h.

from libc.stdint cimport int8_t, uint32_t
from libcpp cimport bool

cdef extern from "simd.h" namespace "grahtp" nogil:
    ctypedef Py_ssize_t Index

    ctypedef enum Entry:
        pass

    Index size_of(Entry)
    bool sums_in_single(Entry)

    ctypedef struct Lines:
        const char* data
        Index stride, count, width
        Entry entry
        bool squared, paired

    ctypedef struct Slab:
        float variance, odds
        bool real, nonnegative
        const float* log_odds

    const Index PLANE_GRAIN, MOST_SIGNS

    ctypedef struct Planes:
        const float* const* columns
        Index count, length
        bool is_complex, real

    ctypedef struct Signs:
        const uint32_t* words
        Index rows, n
        bool is_complex, real

    ctypedef struct Blocks:
        const float* image
        const float* means
        Index length
        Index steps[3]
        int axes, planes

    ctypedef struct Shrinkage:
        float strictness, busy

    ctypedef struct Moduli:
        const float* amplitude
        const float* slack
        const float* background

    ctypedef struct Relaxation:
        float reflection, step, leak

    cppclass Loops:
        void square_lines(const Lines&, double*, void*)
        void jacobian(const double*, Index, Index, Index, bool, bool, const double*, bool, void*)
        void add_small_gram(const void*, Index, Index, bool, double*)
        double amplitude_residual(const double*, const double*, Index, bool, double*, double*)
        void field_score(const float*, float, const float*, const float*, Index, bool, float*)
        float spike_and_slab(const float*, float, Index, const Slab&, float*)
        bool round_line(const void*, Entry, Index, double, int8_t*)
        void combine_planes(const Planes&, const double*, float*)
        void correlate_planes(const Planes&, const float*, double*)
        float rice_residual(float*, const float*, float, Index, bool)
        void add_signs(const double*, Index, bool, int, uint32_t*)
        Index best_partner(const Signs&, Index, double*)
        float observed_variance(const float*, float, const float*, const float*, Index, bool)
        float field_posterior(const float*, float, const float*, const float*, Index, bool, float*)
        void extrinsic(const float*, const float*, float, float, Index, float*)
        float radial_step(float*, const float*, const float*, float, Index, Index, bool, float*,
                          float*)
        void shrink_blocks(const Blocks&, const Shrinkage&, float*, float*)
        float reflect(float*, const float*, const Moduli&, const Relaxation&, Index)
        void keep_largest(const float*, const float*, Index, Index, bool, bool, float*, float*)

    const Loops& loops()
    const char* usable_set "grahtp::instruction_set"(int)
    const char* current_set "grahtp::current_instruction_set"()
    bool use_set "grahtp::use_instruction_set"(const char*)
    bool sum_lines(const Lines&, const Index*, const double*, int, double*, int)
    bool dot_lines(const Lines&, const double*, int, double*, int)
    int select_largest(const double*, Index, Index, Index*)
    void gather_entries(const char*, Index, Index, bool, Entry, const Index*, Index, const Index*,
                        Index, double*, Index)
    void transpose_bytes(const char*, Index, Index, Index, bool, char*, Index)
