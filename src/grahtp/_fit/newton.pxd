from libcpp.vector cimport vector

from grahtp._fit.columns cimport Columns
from grahtp._problem.noise_model cimport NoiseModel


cdef class Newton:
    cdef Columns columns
    cdef NoiseModel noise
    cdef Py_ssize_t m, width, parts
    cdef bint free_background, inverted, well_conditioned
    cdef double rounding
    cdef readonly double background, misfit, residual
    cdef vector[Py_ssize_t] support
    cdef vector[double] v, before, move, border, H, work
    cdef vector[double] u, intensity, whitened, slope, q, r

    cdef int require_start(self) except -1
    cdef int reposition(self) except -1 nogil
    cdef int descend(self, int steps, double goal=*) except -1 nogil
    cdef int evaluate(self) except -1 nogil
    cdef double differentiate(self) noexcept nogil
    cdef int factorise(self) except -1 nogil
    cdef double conjugate_gradients(self) except -1 nogil
    cdef int normal_product(self, const double* d, double* out) except -1 nogil
    cdef const double* inverse(self) except? NULL nogil
    cdef double curvature(self) noexcept nogil
    cdef double variance(self) noexcept nogil
