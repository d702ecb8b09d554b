from libcpp.vector cimport vector

from grahtp._core cimport Matrix


ctypedef const float* Column


cdef class EquilibratedMatrix:
    cdef object owners, in_use
    cdef object A  # None if the kernels read an array
    cdef Matrix by_rows, by_columns
    cdef const Py_ssize_t* rows
    cdef readonly Py_ssize_t m, n, count
    cdef Py_ssize_t width, parts, length, size, hand
    cdef readonly bint has_mean
    cdef bint real, real_entries
    cdef int threads
    cdef double step, product
    cdef public double work
    cdef vector[double] row_scale, scale, weights, wide
    cdef vector[Py_ssize_t] slot, held, chosen, missing
    cdef vector[int] users
    cdef float* store
    cdef vector[Column] everything

    cdef int hold(self, const Py_ssize_t* support, Py_ssize_t k, const float** out) except -1 nogil
    cdef void release(self, Py_ssize_t j) noexcept nogil
    cdef int correlate(self, const float* r, Py_ssize_t wanted, double* out) except -1 nogil
    cdef double marginals(self, const float* w, Py_ssize_t wanted, double* out) except -1 nogil
    cdef Py_ssize_t choose_rows(self, const float* r, Py_ssize_t width, Py_ssize_t wanted,
                                int power) except -1 nogil
    cdef float* column(self, Py_ssize_t j) noexcept nogil
    cdef int fetch(self, const Py_ssize_t* support, Py_ssize_t k) except -1 nogil
    cdef double centre(self, float* column, bint subtract) noexcept nogil
    cdef int inspect(self) except -1
