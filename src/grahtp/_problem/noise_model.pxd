from libcpp.vector cimport vector


cdef class NoiseModel:
    cdef int code
    cdef readonly Py_ssize_t m, count
    cdef vector[double] seen, root, shift, target
    cdef readonly double fading
    cdef double energy

    cdef double evaluate(self, const double* intensity, double background, double* residual,
                         double* slope) noexcept nogil
    cdef double relative_residual(self, const double* intensity, double background) noexcept nogil
