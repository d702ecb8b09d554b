from libcpp.vector cimport vector

from grahtp._fit.newton cimport Newton


cdef class Pursuit(Newton):
    cdef vector[double] thresholds, scores, blocks, eliminated, saved_values, unpruned_values
    cdef vector[Py_ssize_t] saved_support, unpruned_support, new, compared
    cdef vector[char] dropped
    cdef bint nonnegative, even, random
    cdef double tol, alike, crowding
    cdef readonly bint finished

    cdef object squared_scores(self, double unit)
    cdef int round(self, Py_ssize_t most) except -1 nogil
    cdef double criterion(self) noexcept nogil
    cdef double threshold(self, Py_ssize_t k) noexcept nogil
    cdef double honest_misfit(self) noexcept nogil
    cdef Py_ssize_t tries(self) noexcept nogil
    cdef int score_columns(self, double least) except -1 nogil
    cdef int correlate(self, double least) except -1 nogil
    cdef int correlate_with_support(self, bint roughly) except -1 nogil
    cdef int compare_columns(self) except -1 nogil
    cdef int scores_are_believable(self) except -1 nogil
    cdef int choose(self, bint believable) except -1 nogil
    cdef int rescore(self, double threshold) except -1 nogil
    cdef double orientation(self) noexcept nogil
    cdef int prune_and_refit(self, Py_ssize_t most) except -1 nogil
    cdef int prune(self, Py_ssize_t most) except -1 nogil
    cdef int read_blocks(self) except -1 nogil
    cdef double strength(self, Py_ssize_t j) noexcept nogil
    cdef double eliminate(self, Py_ssize_t at) except -1 nogil
