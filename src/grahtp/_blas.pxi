# The only calls to BLAS and LAPACK from compiled code.
# Matrices are in Fortran order, and no size may be zero.

from scipy.linalg cimport cython_blas as blas, cython_lapack as lapack

ctypedef int blas_int


cdef void gemv(bint conjugate, bint is_complex, blas_int m, blas_int k, const double* B,
               blas_int stride, const double* x, double* out) noexcept nogil:
    """Set out = B x or, with `conjugate`, B^H x."""
    cdef blas_int step = 1
    cdef double one = 1, zero = 0
    cdef double complex complex_one = 1, complex_zero = 0
    cdef char form = b'C' if conjugate else b'N'
    if is_complex:
        blas.zgemv(&form, &m, &k, &complex_one, <double complex*>B, &stride, <double complex*>x,
                   &step, &complex_zero, <double complex*>out, &step)
    else:
        blas.dgemv(&form, &m, &k, &one, <double*>B, &stride, <double*>x, &step, &zero, out, &step)


cdef void add_gram(bint single, blas_int m, blas_int k, const void* J, void* H) noexcept nogil:
    """Add J^T J to the lower triangle of H."""
    cdef double one = 1
    cdef float single_one = 1
    if single:
        blas.ssyrk(b'L', b'T', &k, &m, &single_one, <float*>J, &m, &single_one, <float*>H, &k)
    else:
        blas.dsyrk(b'L', b'T', &k, &m, &one, <double*>J, &m, &one, <double*>H, &k)


cdef bint cholesky(blas_int k, double* H) noexcept nogil:
    cdef blas_int info
    lapack.dpotrf(b'L', &k, H, &k, &info)
    return info == 0


cdef void triangular_solve(bint transposed, blas_int k, const double* lower,
                           double* g) noexcept nogil:
    cdef blas_int step = 1
    cdef char form = b'T' if transposed else b'N'
    blas.dtrsv(b'L', &form, b'N', &k, <double*>lower, &k, g, &step)


cdef void cholesky_invert(blas_int k, double* factor) noexcept nogil:
    """Overwrite a Cholesky factor with the inverse of its matrix, in the lower triangle only."""
    cdef blas_int info
    lapack.dpotri(b'L', &k, factor, &k, &info)


cdef bint diagonalise(Py_ssize_t size, bint is_complex, blas_int k, void* H, void* values,
                      void* work, void* more, blas_int length, blas_int* counts) noexcept nogil:
    """Overwrite H with its eigenvectors. `size` is the bytes of one real number. `work` and `more`
    have `length` >= 2 k^2 + 6 k + 1 entries, and `counts` has 5 k + 3."""
    cdef blas_int info, count = 5 * k + 3
    if size == sizeof(float) and is_complex:
        lapack.cheevd(b'V', b'L', &k, <float complex*>H, &k, <float*>values, <float complex*>work,
                      &length, <float*>more, &length, counts, &count, &info)
    elif size == sizeof(float):
        lapack.ssyevd(b'V', b'L', &k, <float*>H, &k, <float*>values, <float*>work, &length, counts,
                      &count, &info)
    elif is_complex:
        lapack.zheevd(b'V', b'L', &k, <double complex*>H, &k, <double*>values,
                      <double complex*>work, &length, <double*>more, &length, counts, &count, &info)
    else:
        lapack.dsyevd(b'V', b'L', &k, <double*>H, &k, <double*>values, <double*>work, &length,
                      counts, &count, &info)
    return info == 0
