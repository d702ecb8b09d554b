# simd.h, as Cython sees it.

from libcpp cimport bool

cdef extern from "simd.h" namespace "grahtp" nogil:
    ctypedef Py_ssize_t Index

    ctypedef struct Lines:
        const char* data
        Index stride, count, width
        bool single, squared, paired

    ctypedef struct Slab:
        float variance, odds
        bool real, nonnegative

    cppclass Loops:
        void square_lines(const Lines&, double*, void*)
        void jacobian(const double*, Index, Index, Index, bool, bool, const double*, bool, void*)
        double amplitude_residual(const double*, const double*, Index, bool, double*, double*)
        void field_score(const float*, float, const float*, const float*, Index, bool, float*)
        float spike_and_slab(const float*, float, Index, const Slab&, float*)

    const Loops& loops()
    const char* usable_set "grahtp::instruction_set"(int)
    const char* current_set "grahtp::current_instruction_set"()
    bool use_set "grahtp::use_instruction_set"(const char*)
    void sum_lines(const Lines&, const Index*, const double*, int, double*, int)
    bool dot_lines(const Lines&, const double*, int, double*, int)
    int select_largest(const double*, Index, Index, Index*)
    void gather_entries(const char*, Index, Index, bool, bool, const Index*, Index, const Index*,
                        Index, double*, Index)
