"""The compiled kernels: the gradient, hard thresholding and the normal equations.

_core.pxd and _internal.pxd document each one. The loops themselves are in _simd/.
"""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport fabs, hypot, isfinite, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcmp, memcpy, memset

from grahtp._buffers cimport (
    contents, dot, doubles, filled, indices, indices_below, native, require, rows_of, squared,
)
from grahtp._internal cimport (
    IN_BOOLEANS, IN_DOUBLE, IN_SIGNED_BYTES, IN_SINGLE, IN_UNSIGNED_BYTES, ROUNDED,
)

include "_simd/simd.pxi"
include "_blas.pxi"
include "_bindings.pxi"
include "_compact.pxi"
include "_stacks.pxi"


cdef int view(object array, Matrix* A) except -1:
    view_bytes_too(array, A)
    if A.is_single > IN_SINGLE:
        raise TypeError("the matrix must be a 2-D, aligned, native floating-point array")
    return 0


cdef api int view_bytes_too(object array, Matrix* A) except -1:
    cdef Py_buffer buffer
    cdef const char* kind
    cdef Py_ssize_t size
    PyObject_GetBuffer(array, &buffer, PyBUF_RECORDS_RO)
    try:
        kind = native(buffer.format)
        A.is_complex = kind[0] == c'Z'
        kind += A.is_complex
        A.is_single = entry_of(kind[0]) if buffer.ndim == 2 else -1
        if buffer.ndim == 3 and kind[0] == c'b' and 0 < buffer.shape[2] <= 2:
            A.is_complex = buffer.shape[2] == 2
            A.is_single = ROUNDED if buffer.strides[2] == 1 or not A.is_complex else -1
        if A.is_single < 0:
            raise TypeError("the matrix must be a 2-D, aligned, native floating-point array")
        A.data, A.m, A.n = <const char*>buffer.buf, buffer.shape[0], buffer.shape[1]
        size = entry_size(A)
        A.row_major = not (A.m == 1 or buffer.strides[0] == size)
        if A.row_major and A.n > 1 and buffer.strides[1] != size:
            raise ValueError("the matrix must be contiguous along one axis")
        A.stride = buffer.strides[0 if A.row_major else 1]
    finally:
        PyBuffer_Release(&buffer)
    return 0


cdef api int view_copy(object array, const Matrix* A, Matrix* copy) except -1:
    view_bytes_too(array, copy)
    return require(A.m > 0 and A.n > 0 and copy.m == A.m and copy.n == A.n
                   and copy.is_complex == A.is_complex, "the matrix is empty, or unlike its copy")


cdef int entry_of(char kind) noexcept:
    if kind == c'd' or kind == c'f':
        return IN_DOUBLE if kind == c'd' else IN_SINGLE
    if kind == c'b' or kind == c'B':
        return IN_SIGNED_BYTES if kind == c'b' else IN_UNSIGNED_BYTES
    return IN_BOOLEANS if kind == c'?' else -1


cdef api Py_ssize_t entry_size(const Matrix* A) noexcept nogil:
    return parts(A.is_complex) * size_of(<Entry>A.is_single)


cdef inline Py_ssize_t parts(bint is_complex) noexcept nogil:
    return 2 if is_complex else 1


cdef inline Py_ssize_t row_at(const Py_ssize_t* rows, Py_ssize_t i) noexcept nogil:
    return rows[i] if rows else i


cdef bint all_finite(const double* values, Py_ssize_t count) noexcept nogil:
    """Return whether all values are finite. Adding 1 to the largest exponent carries into the sign
    bit, and that test vectorises."""
    cdef Py_ssize_t i
    cdef uint64_t bits = 0, carries = 0, one = <uint64_t>1 << 52
    for i in range(count):
        memcpy(&bits, values + i, sizeof(double))
        carries |= (bits & 2047 * one) + one
    return not carries >> 63


# ---- The gradient and the marginals: the only O(mn) work ----

cdef int adjoint(const Matrix* A, const Py_ssize_t* rows, Py_ssize_t count, const double* r,
                 bint real, double* out, int threads) noexcept nogil:
    if real:
        return sweep(A, rows, count, r, 1, False, out, threads)
    # The imaginary part of A^H r is the real part of A^H (r / i).
    cdef Py_ssize_t i, j
    cdef double* weights = <double*>malloc((4 * count + 2 * A.n) * sizeof(double))
    if not weights:
        return NO_MEMORY
    cdef double* sums = weights + 4 * count
    for i in range(0 if A.is_complex else count):
        weights[i], weights[count + i] = r[2 * i], r[2 * i + 1]
    for i in range(count if A.is_complex else 0):
        weights[2 * i], weights[2 * i + 1] = r[2 * i], r[2 * i + 1]
        weights[2 * (count + i)], weights[2 * (count + i) + 1] = r[2 * i + 1], -r[2 * i]
    cdef int code = sweep(A, rows, count, weights, 2, False, sums, threads)
    for j in range(A.n):
        out[2 * j], out[2 * j + 1] = sums[j], sums[A.n + j]
    free(weights)
    return code


cdef int energies(const Matrix* A, const Py_ssize_t* rows, Py_ssize_t count, const double* w,
                  bint plain_too, double* out, int threads) noexcept nogil:
    cdef Py_ssize_t i, width = parts(A.is_complex), size = width * count
    cdef double* weights = <double*>malloc(2 * size * sizeof(double))
    if not weights:
        return NO_MEMORY
    for i in range(size):
        weights[i], weights[size + i] = w[i >> A.is_complex], 1
    cdef int code = sweep(A, rows, count, weights, 1 + plain_too, True, out, threads)
    free(weights)
    return code


cdef int sweep(const Matrix* A, const Py_ssize_t* rows, Py_ssize_t count, const double* weights,
               int sets, bint squares, double* out, int threads) noexcept nogil:
    """Set out[set, j] = the sum over i and part of weights[set, i, part] * A[rows[i], j, part]."""
    cdef Lines lines = Lines(A.data, A.stride, count, parts(A.is_complex) * A.n,
                             <Entry>A.is_single, squares, A.is_complex)
    if not (sum_lines(lines, <const Index*>rows, weights, sets, out, threads) if A.row_major
            else sweep_columns(lines, A.n, rows, count, weights, sets, out, threads)):
        return NO_MEMORY
    return OK if all_finite(out, sets * A.n) else NOT_FINITE


cdef bint sweep_columns(Lines lines, Py_ssize_t n, const Py_ssize_t* rows, Py_ssize_t count,
                        const double* weights, int sets, double* out, int threads) noexcept nogil:
    """Do `sweep` in Fortran order. Skipping rows is slow, so unused ones get a weight of 0."""
    cdef Py_ssize_t i, j, part, width = parts(lines.paired), low = row_at(rows, 0), high = low
    for i in range(count):
        low, high = min(low, row_at(rows, i)), max(high, row_at(rows, i))
    lines.data += low * width * size_of(lines.entry)
    lines.count, lines.width = n, width * (high + 1 - low)
    cdef double* spread = <double*>calloc(sets * lines.width, sizeof(double))
    if not spread:
        return False
    for j in range(sets):
        for i in range(count):
            for part in range(width):
                spread[j * lines.width + width * (row_at(rows, i) - low) + part] = (
                    weights[width * (j * count + i) + part])
    cdef bint done = dot_lines(lines, spread, sets, out, threads)
    free(spread)
    return done


cdef int gradient(const Matrix* A, const double* y, const double* z, bint real, double* out,
                  int threads) noexcept nogil:
    cdef Py_ssize_t i, j, width = parts(A.is_complex), size = width * A.m, step = parts(not real)
    cdef double* u = <double*>calloc(3 * size, sizeof(double))
    if not u:
        return NO_MEMORY
    cdef Matrix column = block(u + size, A.m, 1, size, A.is_complex)
    cdef double* term = u + 2 * size
    cdef double excess
    for j in range(A.n):
        if z[step * j] != 0 or z[step * j + step - 1] != 0:
            gather(A, NULL, A.m, &j, 1, u + size, size)
            field(&column, z + step * j, real, term)
            for i in range(size):
                u[i] += term[i]
    for i in range(A.m):
        excess = (squared(u, i, width) - y[i]) / A.m
        for j in range(width):
            u[width * i + j] *= excess
    cdef int code = adjoint(A, NULL, A.m, u, real, out, threads)
    free(u)
    return code


cdef inline double modulus(const double* z, Py_ssize_t j, Py_ssize_t step) noexcept nogil:
    return fabs(z[j]) if step == 1 else hypot(z[2 * j], z[2 * j + 1])


# ---- Hard thresholding ----

cdef int largest(const double* score, Py_ssize_t n, Py_ssize_t k, Py_ssize_t* out) noexcept nogil:
    return select_largest(score, n, k, <Index*>out)


cdef int hard_threshold(double* z, Py_ssize_t n, bint real, Py_ssize_t s,
                        Py_ssize_t* support) noexcept nogil:
    cdef Py_ssize_t j, kept = 0, step = parts(not real)
    cdef double* size = <double*>calloc(n + 1, sizeof(double))
    if not size:
        return NO_MEMORY
    for j in range(n):
        size[j] = modulus(z, j, step)
    cdef int code = largest(size, n, s, support)
    free(size)
    for j in range(n if code == OK else 0):
        if kept < s and support[kept] == j:
            kept += 1
        else:
            z[step * j] = z[step * j + step - 1] = 0
    return code


# ---- The chosen columns ----

cdef void gather(const Matrix* A, const Py_ssize_t* rows, Py_ssize_t count,
                 const Py_ssize_t* columns, Py_ssize_t k, double* out,
                 Py_ssize_t stride) noexcept nogil:
    cdef Py_ssize_t size = entry_size(A)
    gather_entries(A.data, A.stride if A.row_major else size, size if A.row_major else A.stride,
                   A.is_complex, <Entry>A.is_single, <const Index*>rows, count,
                   <const Index*>columns, k, out, stride)


cdef Matrix block(const double* data, Py_ssize_t m, Py_ssize_t k, Py_ssize_t stride,
                  bint is_complex) noexcept nogil:
    return Matrix(<const char*>data, m, k, stride * sizeof(double), False, is_complex, False)


cdef void block_product(bint conjugate, const Matrix* B, const double* x, bint real,
                        double* out) noexcept nogil:
    # For a real signal, a complex block acts as a real one with twice the rows.
    cdef Py_ssize_t m = B.m * (parts(B.is_complex) if real else 1)
    cdef Py_ssize_t stride = B.stride // (parts(not real) * <Py_ssize_t>sizeof(double))
    gemv(conjugate, not real, m, B.n, <const double*>B.data, max(stride, m), x, out)


cdef void field(const Matrix* B, const double* v, bint real, double* u) noexcept nogil:
    if B.n:
        block_product(False, B, v, real, u)
    else:
        memset(u, 0, parts(B.is_complex) * B.m * sizeof(double))


cdef void block_adjoint(const Matrix* B, const double* r, bint real, double* out) noexcept nogil:
    if B.n:
        block_product(True, B, r, real, out)


cdef api void planes_field(const float* const* columns, Py_ssize_t k, Py_ssize_t length,
                           bint is_complex, const double* v, bint real, float* u) noexcept nogil:
    loops().combine_planes(Planes(columns, k, length, is_complex, real), v, u)


cdef api void planes_adjoint(const float* const* columns, Py_ssize_t k, Py_ssize_t length,
                             bint is_complex, const float* r, bint real,
                             double* out) noexcept nogil:
    loops().correlate_planes(Planes(columns, k, length, is_complex, real), r, out)


cdef api double rice_residual(float* u, const float* amplitude, double variance, Py_ssize_t length,
                              bint is_complex) noexcept nogil:
    return loops().rice_residual(u, amplitude, variance, length, is_complex)


# ---- The normal equations ----

cdef Py_ssize_t SMALL_GRAM_UNKNOWNS = 128  # up to here, the normal matrix is summed without BLAS


cdef double amplitude_residual(const double* u, const double* amplitude, Py_ssize_t m,
                               bint is_complex, double* phase, double* residual) noexcept nogil:
    return loops().amplitude_residual(u, amplitude, m, is_complex, phase, residual)


cdef int normal_matrix(const Matrix* B, const double* slope, bint real, bint rough,
                       double* H) noexcept nogil:
    # The Jacobian is formed a band of rows at a time, so that it never leaves the cache.
    cdef Py_ssize_t i, first = 0, height, width = parts(B.is_complex)
    cdef Py_ssize_t unknowns = parts(not real) * B.n, size = unknowns * unknowns
    cdef bint narrow = unknowns <= SMALL_GRAM_UNKNOWNS, in_single = rough and not narrow
    cdef Py_ssize_t band = min(B.m, 496 if rough else 248)  # not a power of two, for the cache sets
    cdef char* memory = <char*>malloc((band * unknowns + size * in_single) * sizeof(double) + 64)
    if not memory:
        return NO_MEMORY
    cdef double* J = <double*>(memory + -<size_t>memory % 64)
    cdef void* total = J + band * unknowns if in_single else H
    memset(total, 0, size * (sizeof(float) if in_single else sizeof(double)))
    while first < B.m:
        height = min(band, B.m - first)
        loops().jacobian(<const double*>B.data + width * first, B.stride // <Index>sizeof(double),
                         height, B.n, B.is_complex, real, slope + width * first, rough, J)
        if narrow:
            loops().add_small_gram(J, height, unknowns, rough, H)
        else:
            add_gram(rough, height, unknowns, J, total)
        first += height
    for i in range(size if in_single else 0):
        H[i] = (<float*>total)[i]
    free(memory)
    return OK


cdef int factorise(double* H, const double* v, Py_ssize_t k, bint real,
                   double ridge) noexcept nogil:
    cdef Py_ssize_t i, j, unknowns = parts(not real) * k
    cdef double mean = 0, energy = 0, turn
    for i in range(unknowns):
        mean += H[i * (unknowns + 1)] / unknowns
        energy += v[i] * v[i]
    if not isfinite(mean):
        return NOT_FINITE
    for i in range(unknowns):
        # The second term keeps a column of zeros from ending the factorisation.
        H[i * (unknowns + 1)] += ridge * (H[i * (unknowns + 1)] + ridge * mean)
    if not real and energy > 0:
        # The global phase of v changes nothing, so H is singular along i v, and Cholesky would not
        # detect it. A rank-one term there forbids that move and leaves the rest alone.
        for j in range(unknowns):
            turn = times_i(v, j) * mean / energy
            for i in range(j, unknowns):
                H[j * unknowns + i] += turn * times_i(v, i)
    return OK if cholesky(unknowns, H) else SINGULAR


cdef inline double times_i(const double* v, Py_ssize_t at) noexcept nogil:
    return v[at - 1] if at & 1 else -v[at + 1]


cdef void back_substitute(const double* factor, double* g, Py_ssize_t unknowns) noexcept nogil:
    triangular_solve(False, unknowns, factor, g)
    triangular_solve(True, unknowns, factor, g)


cdef api void invert(double* factor, Py_ssize_t unknowns) noexcept nogil:
    cholesky_invert(unknowns, factor)
    mirror(factor, unknowns)


cdef void mirror(double* H, Py_ssize_t size) noexcept nogil:
    """Copy the lower triangle to the upper."""
    cdef Py_ssize_t i, j
    for i in range(size):
        for j in range(i):
            H[i * size + j] = H[j * size + i]


# ---- The Gauss-Newton step ----

# A ridge a little above the rounding error of the sums. It grows only if the factorisation fails.
cdef double DOUBLE_RIDGE = 1e-13, SINGLE_RIDGE = 1e-6, RIDGE_GROWTH = 1e3


cdef api int linearise(const Matrix* B, const double* slope, const double* v, bint real, bint rough,
                       const double* border, double* H) noexcept nogil:
    cdef Py_ssize_t i, j, unknowns = parts(not real) * B.n
    cdef double ridge = SINGLE_RIDGE if rough else DOUBLE_RIDGE
    cdef int code = SINGULAR
    while code == SINGULAR and ridge < 1:
        code = normal_matrix(B, slope, real, rough, H)
        for j in range(unknowns if border and code == OK else 0):
            for i in range(j, unknowns):
                H[j * unknowns + i] -= border[i] * border[j]
        code = code or factorise(H, v, B.n, real, ridge)
        ridge *= RIDGE_GROWTH
    return code


cdef api double newton_move(const Matrix* B, const double* factor, const double* r, bint real,
                            double* move) noexcept nogil:
    cdef Py_ssize_t i, unknowns = parts(not real) * B.n
    cdef double decrease = 0
    block_adjoint(B, r, real, move)
    triangular_solve(False, unknowns, factor, move)
    for i in range(unknowns):
        decrease += move[i] * move[i]
    triangular_solve(True, unknowns, factor, move)
    return decrease


cdef int gauss_newton(const Matrix* B, const double* y, bint amplitudes, double* v, bint real,
                      int steps) noexcept nogil:
    cdef Py_ssize_t i, part, width = parts(B.is_complex), size = width * B.m
    cdef Py_ssize_t unknowns = parts(not real) * B.n
    if unknowns == 0:
        return OK
    cdef double* u = <double*>malloc((3 * size + unknowns * (unknowns + 1)) * sizeof(double))
    if not u:
        return NO_MEMORY
    cdef double* slope = u + size
    cdef double* r = slope + size  # B^H r is the gradient
    cdef double* move = r + size
    cdef double* H = move + unknowns
    cdef double excess
    cdef int code = OK
    while steps > 0 and code == OK:
        field(B, v, real, u)
        if amplitudes:
            amplitude_residual(u, y, B.m, B.is_complex, slope, r)
        else:
            for i in range(B.m):
                excess = squared(u, i, width) - y[i]
                for part in range(width * i, width * (i + 1)):
                    slope[part] = 2 * u[part]
                    r[part] = slope[part] * excess
        code = linearise(B, slope, v, real, False, NULL, H)
        if code == OK:
            newton_move(B, H, r, real, move)
            code = OK if all_finite(move, unknowns) else NOT_FINITE
        for i in range(unknowns if code == OK else 0):
            v[i] -= move[i]
        steps -= 1
    free(u)
    return code
