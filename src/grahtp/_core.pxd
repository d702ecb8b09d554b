# The kernels of grahtp, for `from grahtp._core cimport ...`. Those marked nogil need no GIL.
#
# Vectors are doubles, and a complex one is pairs of them. A vector over the readings is complex
# exactly if the matrix is; a signal is complex unless `real`, and then needs a complex matrix.
# `rows` lists `count` distinct rows to use; NULL means the first `count`. Nothing is checked but
# what the returned code reports.

cdef enum:
    OK = 0
    NOT_FINITE = 1
    NO_MEMORY = 2
    SINGULAR = 3

ctypedef struct Matrix:
    const char* data
    Py_ssize_t m, n
    Py_ssize_t stride  # bytes between rows if row_major, else between columns
    bint row_major, is_complex
    int is_single  # 0 for double precision, and 1 for single

# Describes a 2-D floating-point array that is contiguous along one axis. Keep the array alive.
cdef int view(object array, Matrix* A) except -1

# out = A^H r, or its real part. Only here may A be real while `real` is false; r is then complex.
cdef int adjoint(const Matrix* A, const Py_ssize_t* rows, Py_ssize_t count, const double* r,
                 bint real, double* out, int threads) noexcept nogil

# out[j] = sum_i w[i] |A[i, j]|^2 and, with `plain_too`, out[n + j] = sum_i |A[i, j]|^2, in one read.
cdef int energies(const Matrix* A, const Py_ssize_t* rows, Py_ssize_t count, const double* w,
                  bint plain_too, double* out, int threads) noexcept nogil

# out = A^H ((|Az|^2 - y) Az) / m, the gradient of the intensity loss. Fastest for a sparse z.
cdef int gradient(const Matrix* A, const double* y, const double* z, bint real, double* out,
                  int threads) noexcept nogil

# The sorted positions of the k <= n largest scores. The lower position wins a tie.
cdef int largest(const double* score, Py_ssize_t n, Py_ssize_t k, Py_ssize_t* out) noexcept nogil

# Zeroes all but the s <= n entries of z of largest modulus, and lists those in `support`.
cdef int hard_threshold(double* z, Py_ssize_t n, bint real, Py_ssize_t s,
                        Py_ssize_t* support) noexcept nogil

# Copies k columns of A to `out` in double precision, `stride` doubles apart.
cdef void gather(const Matrix* A, const Py_ssize_t* rows, Py_ssize_t count,
                 const Py_ssize_t* columns, Py_ssize_t k, double* out,
                 Py_ssize_t stride) noexcept nogil

# A block B is a Matrix in double precision and Fortran order, such as `gather` fills.
cdef Matrix block(const double* data, Py_ssize_t m, Py_ssize_t k, Py_ssize_t stride,
                  bint is_complex) noexcept nogil

# u = B v.
cdef void field(const Matrix* B, const double* v, bint real, double* u) noexcept nogil

# out = B^H r, or its real part.
cdef void block_adjoint(const Matrix* B, const double* r, bint real, double* out) noexcept nogil

# phase = u / |u| and residual = u - amplitude * phase. Returns the residual's squared norm.
cdef double amplitude_residual(const double* u, const double* amplitude, Py_ssize_t m,
                               bint is_complex, double* phase, double* residual) noexcept nogil

# The lower triangle of H = J^T J, in Fortran order, for J = Re(conj(slope) B). A complex unknown
# counts as two. With `rough` the sums are taken in single precision.
cdef int normal_matrix(const Matrix* B, const double* slope, bint real, bint rough,
                       double* H) noexcept nogil

# Overwrites H with its Cholesky factor, after fixing the global phase of v and raising the
# diagonal by the fraction `ridge`. v has k entries.
cdef int factorise(double* H, const double* v, Py_ssize_t k, bint real,
                   double ridge) noexcept nogil

# Overwrites g with the solution of H d = g, given the factor of H. g has `unknowns` doubles.
cdef void back_substitute(const double* factor, double* g, Py_ssize_t unknowns) noexcept nogil

# `steps` Gauss-Newton steps on v for |Bv|^2 = y or, with `amplitudes`, for |Bv| = y.
cdef int gauss_newton(const Matrix* B, const double* y, bint amplitudes, double* v, bint real,
                      int steps) noexcept nogil
