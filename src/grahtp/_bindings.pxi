# The kernels as Python functions. They check lengths and indices, allocate the result and release
# the GIL. grahtp.kernels is the public interface, which converts its input and explains errors.

import numpy as np

from grahtp._parallel import interrupts
from grahtp._types import Estimate, NotFinite

cdef object empty = np.empty, zeros = np.zeros, new_tuple = tuple.__new__
cdef object as_contiguous = np.ascontiguousarray, ndarray = np.ndarray
cdef object INDEX = np.dtype(np.intp), REAL = np.dtype(float), COMPLEX = np.dtype(complex)


cdef api object as_estimate(const Py_ssize_t* support, const double* values, Py_ssize_t k,
                            bint real):
    return new_tuple(Estimate, (filled(empty(k, INDEX), support),
                                filled(empty(k, REAL if real else COMPLEX), values)))


cdef api int checkpoint(double operations) except -1 nogil:
    if operations > 5e7:
        with gil:
            interrupts.checkpoint()
    return 0


def instruction_sets():
    cdef int position = 0
    names = []
    while usable_set(position):
        names.append(usable_set(position).decode())
        position += 1
    return names


def instruction_set():
    return current_set().decode()


def use_instruction_set(name):
    if not use_set(name.encode()):
        raise ValueError(f"instruction set {name!r} is not among {instruction_sets()}")


cdef const double[::1] reals(vector, Py_ssize_t length, bint is_complex):
    vector = plain(vector, is_complex)
    if vector.shape != (length,):
        raise ValueError(f"a kernel needs a vector of {length} entries, got shape {vector.shape}")
    return vector.view(REAL)


cdef new(Py_ssize_t length, bint is_complex):
    return empty(length, COMPLEX if is_complex else REAL)


cdef int check(int code) except -1:
    if code == NO_MEMORY:
        raise MemoryError
    if code == NOT_FINITE:
        raise NotFinite("a kernel met a value that is not finite")
    return 0


cdef plain(vector, bint is_complex):
    """Return the vector as a contiguous, aligned array in double precision, as `doubles` needs."""
    vector = as_contiguous(vector, COMPLEX if is_complex else REAL)
    return vector if vector.flags.aligned else vector.copy()


def is_increasing(chosen, Py_ssize_t n):
    """Return whether the indices strictly increase. Raise IndexError unless all are in [0, n)."""
    cdef Py_ssize_t i, count = len(chosen)
    cdef const Py_ssize_t* at = indices_below(chosen, count, n)
    cdef bint rising = True
    for i in range(1, count):
        rising &= at[i] > at[i - 1]
    return rising


def adjoint_product(array, rows, r, bint real, int threads):
    cdef Matrix A
    view_bytes_too(array, &A)
    cdef Py_ssize_t count = len(r)
    r, result = plain(r, A.is_complex or not real), new(A.n, not real)
    cdef const double* weights = doubles(r, parts(A.is_complex or not real) * count)
    cdef const Py_ssize_t* chosen = rows_of(rows, count, A.m)
    cdef double* out = <double*>doubles(result, parts(not real) * A.n)
    cdef int code
    with nogil:
        code = adjoint(&A, chosen, count, weights, real, out, threads)
    check(code)
    return result


def column_energies(array, rows, w, int threads, bint plain_too=True):
    cdef Matrix A
    view_bytes_too(array, &A)
    cdef Py_ssize_t count = len(w)
    w = plain(w, False)
    cdef const double* weights = doubles(w, count)
    cdef const Py_ssize_t* chosen = rows_of(rows, count, A.m)
    result = np.empty((1 + plain_too, A.n))
    cdef double* out = <double*>doubles(result, (1 + plain_too) * A.n)
    cdef int code
    with nogil:
        code = energies(&A, chosen, count, weights, plain_too, out, threads)
    check(code)
    return result


def mean_squares(array):
    """Return the mean squares of the rows and of the columns, from one read on one thread."""
    cdef Matrix A
    view_bytes_too(array, &A)
    cdef Py_ssize_t i, width = parts(A.is_complex)
    cdef Py_ssize_t count = A.m if A.row_major else A.n, length = A.n if A.row_major else A.m
    cdef Lines lines = Lines(A.data, A.stride, count, width * length, <Entry>A.is_single, True,
                             A.is_complex)
    cdef bint single = sums_in_single(lines.entry)
    first, second = empty(count), zeros(length)
    cdef double* along = <double*>doubles(first, count)
    cdef double* across = <double*>doubles(second, length)
    cdef void* sums = calloc(lines.width, sizeof(double))
    check(OK if sums else NO_MEMORY)
    with nogil:
        loops().square_lines(lines, along, sums)
        for i in range(lines.width):
            across[i >> A.is_complex] += (<float*>sums)[i] if single else (<double*>sums)[i]
        for i in range(length):
            across[i] *= 1.0 / count
        for i in range(count):
            along[i] *= 1.0 / length
        free(sums)
    check(OK if all_finite(along, count) and all_finite(across, length) else NOT_FINITE)
    return (first, second) if A.row_major else (second, first)


def extremes(values):
    """Return the least and the largest entry, in a fraction of NumPy's time on a short array."""
    cdef Py_ssize_t i, count = len(values)
    cdef const double* given = doubles(values, max(count, 1))
    cdef double least = given[0], most = given[0]
    for i in range(count):
        least, most = min(least, given[i]), max(most, given[i])
    return least, most


def moments(values):
    """Return the mean and the standard deviation."""
    cdef Py_ssize_t i, count = len(values)
    cdef const double* given = doubles(values, max(count, 1))
    cdef double mean = 0, scatter = 0
    for i in range(count):
        mean += given[i]
    mean /= count
    for i in range(count if mean else 0):
        scatter += (given[i] / mean - 1) * (given[i] / mean - 1)
    return mean, fabs(mean) * sqrt(scatter / count)


def share_near_top(values, scales, double factor):
    """Return the share of the nonzero values / scales that are within `factor` of the largest."""
    cdef Py_ssize_t i, nonzero = 0, near = 0, count = len(values)
    cdef const double* given = doubles(values, count)
    cdef const double* scale = doubles(scales, count)
    cdef double most = 0
    for i in range(count):
        most = max(most, fabs(given[i]) / scale[i] if scale[i] > 0 else 0)
    for i in range(count):
        nonzero += scale[i] > 0 and given[i] != 0
        near += scale[i] > 0 and given[i] * factor > most * scale[i]
    return near / <double>max(nonzero, 1)


def same_array(first, second):
    """Return whether both are equal arrays, comparing bytes where their layouts are the same."""
    cdef Py_buffer one, other
    if not (isinstance(first, ndarray) and isinstance(second, ndarray)):
        return False
    if (first.dtype, first.shape) != (second.dtype, second.shape):
        return False
    if first.strides != second.strides or not first.flags.forc:
        return np.array_equal(first, second)
    PyObject_GetBuffer(first, &one, PyBUF_STRIDES)
    PyObject_GetBuffer(second, &other, PyBUF_STRIDES)
    cdef bint same = memcmp(one.buf, other.buf, one.len) == 0
    PyBuffer_Release(&one)
    PyBuffer_Release(&other)
    return same


def aligned_distance(x, z, bint mirrored):
    """Return norm(c z - x) / norm(x) for the best phase c. With `mirrored`, try conj(z) too."""
    cdef Py_ssize_t j, n = x.size, step = x.itemsize // sizeof(double)
    cdef const double* a = doubles(x, step * n)
    cdef const double* b = doubles(z, step * n)
    cdef double rr = 0, ii = 0, ri = 0, ir = 0, energy = 0, miss = 0, sign = 1
    cdef double last = step - 1  # takes out the imaginary part of a real vector
    for j in range(n):
        rr += a[step * j] * b[step * j]
        ii += last * a[step * j + step - 1] * b[step * j + step - 1]
        ri += last * a[step * j] * b[step * j + step - 1]
        ir += last * a[step * j + step - 1] * b[step * j]
    if mirrored and hypot(rr - ii, ir + ri) > hypot(rr + ii, ir - ri):
        sign = -1
    cdef double re = rr + sign * ii, im = ir - sign * ri, size = hypot(re, im), first, second
    re, im = (re / size, im / size) if size else (1.0, 0.0)
    for j in range(n):
        first, second = b[step * j], last * sign * b[step * j + step - 1]
        miss += (re * first - im * second - a[step * j]) ** 2
        miss += last * (re * second + im * first - a[step * j + step - 1]) ** 2
        energy += squared(a, j, step)
    return sqrt(miss / (energy or 1e-100))


def normalise(values):
    """Divide by the mean of |values| in place, if that is finite and not 0, and return the mean.

    The last bit of BLAS's own sum would depend on where the array lies in memory.
    """
    cdef Py_ssize_t i, count = len(values)
    require(values.flags.writeable, "the values are read-only")
    cdef double* given = <double*>doubles(values, max(count, 1))
    cdef double even = fabs(given[count - 1]) if count & 1 else 0, odd = 0
    for i in range(count // 2):
        even += fabs(given[2 * i])
        odd += fabs(given[2 * i + 1])
    cdef double mean = (even + odd) / count
    for i in range(count if mean and isfinite(mean) else 0):
        given[i] /= mean
    return mean


def ties_at_top(values):
    """Return how many entries equal the largest."""
    cdef Py_ssize_t i, ties = 0, count = len(values)
    cdef const double* given = doubles(values, max(count, 1))
    cdef double most = given[0]
    for i in range(count):
        if given[i] >= most:
            ties, most = ties * (given[i] == most) + 1, given[i]
    return ties


def dynamic_range(values):
    """Return the least modulus over the largest."""
    cdef Py_ssize_t j, step = values.itemsize // sizeof(double), k = len(values)
    cdef const double* v = doubles(values, step * max(k, 1))
    cdef double least = modulus(v, 0, step), most = least
    for j in range(1, k):
        least, most = min(least, modulus(v, j, step)), max(most, modulus(v, j, step))
    return least / most if most else 0.0


def inverse_roots(energies, double floor):
    """Return 1 / sqrt(energies), and 0 where they are no more than `floor`."""
    cdef Py_ssize_t i, count = len(energies)
    cdef const double* given = doubles(energies, count)
    result = np.empty(count)
    cdef double* out = <double*>doubles(result, count)
    for i in range(count):
        out[i] = 1 / sqrt(given[i]) if given[i] > floor else 0
    return result


def written_out(support, values, Py_ssize_t n, double scale):
    """Return a sparse vector as a dense one, times `scale`, with its largest entry positive."""
    cdef Py_ssize_t j, lead = 0, k = len(support), step = values.itemsize // sizeof(double)
    cdef const Py_ssize_t* at = indices_below(support, k, n)
    cdef const double* v = doubles(values, step * k)
    result = zeros(n, REAL if step == 1 else COMPLEX)
    cdef double* out = <double*>doubles(result, step * n)
    for j in range(k):
        lead = j if modulus(v, j, step) > modulus(v, lead, step) else lead
    if not k or modulus(v, lead, step) == 0:
        return result
    cdef double size = modulus(v, lead, step), re = v[step * lead] / size * scale, im
    for j in range(k):
        if step == 1:
            out[at[j]] = v[j] * re
        else:
            im = -v[2 * lead + 1] / size * scale
            out[2 * at[j]] = v[2 * j] * re - v[2 * j + 1] * im
            out[2 * at[j] + 1] = 0 if j == lead else v[2 * j] * im + v[2 * j + 1] * re
    return result


def intensity_gradient(array, y, z, bint real, int threads):
    cdef Matrix A
    view_bytes_too(array, &A)
    require(A.m > 0 and (real or A.is_complex), "the matrix is empty, or real for a complex signal")
    cdef const double[::1] readings = reals(y, A.m, False), point = reals(z, A.n, not real)
    result = new(A.n, not real)
    cdef double[::1] out = result.view(np.float64)
    cdef int code
    with nogil:
        code = gradient(&A, &readings[0], &point[0], real, &out[0], threads)
    check(code)
    return result


def top(scores, Py_ssize_t k):
    cdef Py_ssize_t n = len(scores)
    k = min(k, n)
    scores, result = plain(scores, False), empty(k, INDEX)
    cdef const double* score = doubles(scores, n)
    cdef Py_ssize_t* out = <Py_ssize_t*>indices(result, k)
    cdef int code
    with nogil:
        code = largest(score, n, k, out)
    check(code)
    return result


def thresholded(vector, Py_ssize_t s):
    cdef bint real = vector.dtype.kind != "c"
    cdef Py_ssize_t n = len(vector)
    require(vector.ndim == 1, "only a vector can be thresholded")
    result = np.array(vector, np.float64 if real else np.complex128)
    s = min(s, n)
    support = np.empty(s, np.intp)
    cdef double[::1] z = result.view(np.float64)
    cdef Py_ssize_t[::1] out = support
    cdef int code
    with nogil:
        code = hard_threshold(&z[0], n, real, s, &out[0])
    check(code)
    return result, support


def gather_columns(array, rows, columns):
    """Return these rows and columns in double precision, or None if an entry is not finite."""
    cdef Matrix A
    view_bytes_too(array, &A)
    cdef Py_ssize_t count = A.m if rows is None else len(rows), k = len(columns)
    cdef Py_ssize_t length = parts(A.is_complex) * count
    columns = as_contiguous(columns, INDEX)
    result = empty((k, count), COMPLEX if A.is_complex else REAL)
    cdef const Py_ssize_t* chosen = rows_of(rows, count, A.m)
    cdef const Py_ssize_t* at = indices_below(columns, k, A.n)
    cdef double* out = <double*>doubles(result, k * length)
    cdef bint finite
    with nogil:
        gather(&A, chosen, count, at, k, out, length)
        finite = all_finite(out, k * length)
    return result.T if finite else None


cdef int view_block(array, bint real, Matrix* B) except -1:
    view(array, B)
    if (B.row_major and B.n) or B.is_single or not (real or B.is_complex):
        raise TypeError("a block must be in Fortran order, double, and complex if the signal is")
    cdef Py_ssize_t size = entry_size(B)
    return require(B.m > 0 and (B.n < 2 or B.stride >= size * B.m and B.stride % size == 0),
                   "a block needs rows, and columns that follow each other")


def block_field(columns, values):
    cdef bint real = values.dtype.kind != "c"
    cdef Matrix B
    view_block(columns, real, &B)
    values, result = plain(values, not real), new(B.m, B.is_complex)
    cdef const double* v = doubles(values, parts(not real) * B.n)
    cdef double* out = <double*>doubles(result, parts(B.is_complex) * B.m)
    with nogil:
        field(&B, v, real, out)
    return result


def block_backward(columns, r, bint real):
    cdef Matrix B
    view_block(columns, real, &B)
    cdef const double[::1] weights = reals(r, B.m, B.is_complex)
    result = new(B.n, not real)
    cdef double[::1] out = result.view(np.float64)
    with nogil:
        block_adjoint(&B, &weights[0], real, &out[0])
    return result


def gram(columns, slope, bint real, bint rough):
    """Return the full symmetric matrix J^T J, for J = Re(conj(slope) columns)."""
    cdef Matrix B
    view_block(columns, real, &B)
    cdef const double[::1] q = reals(slope, B.m, B.is_complex)
    cdef Py_ssize_t unknowns = B.n * parts(not real)
    result = np.empty((unknowns, unknowns))
    cdef double[:, ::1] H = result
    cdef int code = OK
    with nogil:
        if unknowns:
            code = normal_matrix(&B, &q[0], real, rough, &H[0, 0])
            mirror(&H[0, 0], unknowns)
    check(code)
    return result


def newton_steps(columns, y, values, int steps, bint amplitudes=False):
    """Return the values after Gauss-Newton steps, which end early if one cannot be taken."""
    cdef bint real = values.dtype.kind != "c"
    cdef Matrix B
    view_block(columns, real, &B)
    cdef const double[::1] readings = reals(y, B.m, False)
    result = np.array(values, np.float64 if real else np.complex128)
    require(result.shape == (B.n,), "each column needs one value")
    cdef double[::1] v = result.view(np.float64)
    cdef int code
    with nogil:
        code = gauss_newton(&B, &readings[0], amplitudes, &v[0], real, steps)
    if code == NO_MEMORY:
        raise MemoryError
    return result


def eigenpairs(hermitian):
    """Return the eigenvalues, in rising order, and eigenvectors from the lower triangle. Unlike
    SciPy's `eigh`, it releases the GIL."""
    vectors = np.array(hermitian, order="F")
    kind, part = vectors.dtype, vectors.real.dtype
    cdef Py_ssize_t k = len(vectors), size = part.itemsize, length = 2 * k * (k + 64) + 8192
    cdef bint is_complex = kind.kind == "c", done
    require(vectors.shape == (k, k) and 0 < k < 2**14, "the matrix must be square, and not huge")
    cdef void* H = <void*>contents(vectors.T, parts(is_complex) * k * k, size, b"df")
    values, work, more = empty(k, part), empty(length, kind), empty(length, part)
    cdef blas_int[::1] counts = empty(5 * k + 3, np.intc)
    cdef void* out = <void*>contents(values, k, size, b"df")
    cdef void* first = <void*>contents(work, parts(is_complex) * length, size, b"df")
    cdef void* second = <void*>contents(more, length, size, b"df")
    with nogil:
        done = diagonalise(size, is_complex, k, H, out, first, second, length, &counts[0])
    check(OK if done else NOT_FINITE)
    return values, vectors


def field_scores(const float[:, ::1] guess, const float[::1] variance, const float[::1] amplitude,
                 const float[::1] noise):
    """Return (posterior mean - guess) / variance. Each row of floats holds one run's fields."""
    cdef Py_ssize_t run, m = amplitude.shape[0]
    agree(variance.shape[0] == guess.shape[0] and noise.shape[0] == m)
    agree(guess.shape[1] in (m, 2 * m))
    aligned(sizeof(float), &guess[0, 0], &variance[0])
    aligned(sizeof(float), &amplitude[0], &noise[0])
    result = np.empty((guess.shape[0], guess.shape[1]), np.float32)
    cdef float[:, ::1] out = result
    with nogil:
        for run in range(guess.shape[0]):
            loops().field_score(&guess[run, 0], variance[run], &amplitude[0], &noise[0], m,
                                guess.shape[1] > m, &out[run, 0])
    return result


def spike_and_slab(const float[:, ::1] noisy, const float[::1] noise, double size, bint real,
                   bint nonnegative, log_odds=None):
    """Return the posterior mean and the summed variance for each run, which is a row of floats.

    `log_odds` are added to those of each entry.
    """
    cdef Py_ssize_t run, n = noisy.shape[1] // parts(not real)
    cdef const float[::1] more = zeros(n, np.float32) if log_odds is None else log_odds
    cdef Slab slab = Slab(1 / size, size / max(n - size, size), real, nonnegative, &more[0])
    agree(more.shape[0] == n)
    aligned(sizeof(float), &more[0], &more[0])
    agree(noise.shape[0] == noisy.shape[0] and noisy.shape[1] == parts(not real) * n)
    aligned(sizeof(float), &noisy[0, 0], &noise[0])
    result = np.empty((noisy.shape[0], noisy.shape[1]), np.float32)
    sums = np.empty(noisy.shape[0], np.float32)
    cdef float[:, ::1] mean = result
    cdef float[::1] variance = sums
    with nogil:
        for run in range(noisy.shape[0]):
            variance[run] = loops().spike_and_slab(&noisy[run, 0], noise[run], n, slab,
                                                   &mean[run, 0])
    return result, sums
