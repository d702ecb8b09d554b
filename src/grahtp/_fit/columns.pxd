from libcpp.vector cimport vector

from grahtp._core cimport Matrix


cdef class Columns:
    cdef object A, scales, energies, arrays  # these own the memory behind the pointers
    cdef const double* scale
    cdef const double* row_energy
    cdef Py_ssize_t m, n, width, parts, stride, most_stored
    cdef bint real, is_complex, direct, stored
    cdef int threads
    cdef Matrix exact, rough, block
    cdef double step  # the quantisation step of `rough`
    cdef const Py_ssize_t* rows
    cdef vector[Py_ssize_t] support, held, slot, chosen
    cdef vector[double] store, scratch

    cdef int select(self, const Py_ssize_t* support, Py_ssize_t k) except -1 nogil
    cdef int forward(self, const double* v, double* u) except -1 nogil
    cdef int backward(self, const double* r, double* out) except -1 nogil
    cdef int correlate(self, double* r, double least, double* out) except -1 nogil
    cdef int correlate_few(self, const double* r, const Py_ssize_t* chosen, Py_ssize_t k,
                           double* out) except -1 nogil
    cdef double kurtosis(self) noexcept nogil
    cdef int arrange(self) except -1 nogil
    cdef int fetch(self, Py_ssize_t first, Py_ssize_t count) except -1 nogil
    cdef void read(self, const Py_ssize_t* chosen, Py_ssize_t k, double* out) noexcept nogil
    cdef bint rescale(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil
    cdef object support_array(self)
    cdef object adjoint_product(self, const double* r)


# Copies a vector that an operator returned, as `count` numbers of one or two parts.
cdef int copy_out(vector_, Py_ssize_t parts, Py_ssize_t count, double* out) except -1
