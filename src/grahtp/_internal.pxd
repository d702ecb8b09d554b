# The functions of _core.pyx that only grahtp's own modules use. This file is not installed.

from grahtp._core cimport Matrix

# What `is_single` holds. Only `view_bytes_too` gives the last four. A ROUNDED copy is in signed
# bytes, and its sums are taken in single precision.
cdef enum:
    IN_DOUBLE, IN_SINGLE, IN_SIGNED_BYTES, IN_UNSIGNED_BYTES, ROUNDED, IN_BOOLEANS

# Like `view`, for booleans and bytes too. Three axes are a ROUNDED copy, with its parts on the last.
cdef int view_bytes_too(object array, Matrix* A) except -1

# The same for a copy of A, or for A itself. It raises unless the shapes agree and are not empty.
cdef int view_copy(object array, const Matrix* A, Matrix* copy) except -1

# Returns the size of one entry in bytes.
cdef Py_ssize_t entry_size(const Matrix* A) noexcept nogil

# The first half of every Gauss-Newton step: H = the Cholesky factor of `normal_matrix`, with the
# least ridge for which one exists. If `border` is not NULL, border border^T is subtracted first,
# which eliminates one further unknown.
cdef int linearise(const Matrix* B, const double* slope, const double* v, bint real, bint rough,
                   const double* border, double* H) noexcept nogil

# The second half: move = H^-1 B^H r, which is the step to subtract if B^H r is the gradient.
# Returns the gradient times the move, which is the fall in the squared residual to expect.
cdef double newton_move(const Matrix* B, const double* factor, const double* r, bint real,
                        double* move) noexcept nogil

# Overwrites a Cholesky factor with the inverse of its matrix, in both triangles.
cdef void invert(double* factor, Py_ssize_t unknowns) noexcept nogil

# Returns a copy of k entries and their values as a named pair of arrays, `support` and `values`.
cdef object as_estimate(const Py_ssize_t* support, const double* values, Py_ssize_t k, bint real)

# Searches keep k columns as planes in single precision: `length` real parts and then, if they are
# complex, as many imaginary ones. `length` is a multiple of 16, and a field has the same layout.
# These give u = B v, and out = B^H r or its real part.
cdef void planes_field(const float* const* columns, Py_ssize_t k, Py_ssize_t length,
                       bint is_complex, const double* v, bint real, float* u) noexcept nogil
cdef void planes_adjoint(const float* const* columns, Py_ssize_t k, Py_ssize_t length,
                         bint is_complex, const float* r, bint real, double* out) noexcept nogil

# Replaces such a field u by (E[field | amplitude] - u), where the field is u plus Gaussian noise of
# this variance in each real part. Returns the sum of (|u| - amplitude)^2.
cdef double rice_residual(float* u, const float* amplitude, double variance, Py_ssize_t length,
                          bint is_complex) noexcept nogil

# Checks for Ctrl-C and the limits of a solve, if `operations` is large enough to take the GIL for.
cdef int checkpoint(double operations) except -1 nogil
