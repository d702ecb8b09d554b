# The kernels as Python functions. They allocate the result and release the GIL. Callers pass clean
# arrays: indices in range, lengths that match. grahtp.kernels is the checked front.

import numpy as np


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


cdef const double[::1] reals(vector, bint is_complex):
    return np.require(vector, np.complex128 if is_complex else np.float64, "CA").view(np.float64)


cdef new(Py_ssize_t length, bint is_complex):
    return np.empty(length, np.complex128 if is_complex else np.float64)


cdef const Py_ssize_t* first_row(const Py_ssize_t[::1] rows) noexcept:
    if rows is None:
        return NULL
    return &rows[0]


cdef int check(int code) except -1:
    if code == NO_MEMORY:
        raise MemoryError
    if code == NOT_FINITE:
        raise FloatingPointError("a kernel met a value that is not finite")
    return 0


def adjoint_product(array, const Py_ssize_t[::1] rows, r, bint real, int threads):
    cdef Matrix A
    view(array, &A)
    cdef const double[::1] weights = reals(r, A.is_complex)
    cdef const Py_ssize_t* chosen = first_row(rows)
    cdef Py_ssize_t count = len(r)
    result = new(A.n, not real)
    cdef double[::1] out = result.view(np.float64)
    cdef int code
    with nogil:
        code = adjoint(&A, chosen, count, &weights[0], real, &out[0], threads)
    check(code)
    return result


def column_energies(array, const Py_ssize_t[::1] rows, w, int threads):
    cdef Matrix A
    view(array, &A)
    cdef const double[::1] weights = reals(w, False)
    cdef const Py_ssize_t* chosen = first_row(rows)
    result = np.empty((2, A.n))
    cdef double[:, ::1] out = result
    cdef int code
    with nogil:
        code = energies(&A, chosen, weights.shape[0], &weights[0], True, &out[0, 0], threads)
    check(code)
    return result[0], result[1]


def intensity_gradient(array, y, z, bint real, int threads):
    cdef Matrix A
    view(array, &A)
    cdef const double[::1] readings = reals(y, False), point = reals(z, not real)
    result = new(A.n, not real)
    cdef double[::1] out = result.view(np.float64)
    cdef int code
    with nogil:
        code = gradient(&A, &readings[0], &point[0], real, &out[0], threads)
    check(code)
    return result


def top(scores, Py_ssize_t k):
    cdef const double[::1] score = reals(scores, False)
    k = min(k, score.shape[0])
    result = np.empty(k, np.intp)
    cdef Py_ssize_t[::1] out = result
    cdef int code
    with nogil:
        code = largest(&score[0], score.shape[0], k, &out[0])
    check(code)
    return result


def thresholded(vector, Py_ssize_t s):
    cdef bint real = vector.dtype.kind != "c"
    cdef Py_ssize_t n = len(vector)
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


def gather_columns(array, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns):
    cdef Matrix A
    view(array, &A)
    cdef const Py_ssize_t* chosen = first_row(rows)
    cdef Py_ssize_t count = A.m if rows is None else rows.shape[0], k = columns.shape[0]
    result = new(count * k, A.is_complex)
    cdef double[::1] out = result.view(np.float64)
    with nogil:
        gather(&A, chosen, count, &columns[0], k, &out[0], count * parts(A.is_complex))
    return result.reshape(k, count).T


cdef int view_block(array, bint real, Matrix* B) except -1:
    view(array, B)
    if (B.row_major and B.n) or B.is_single or not (real or B.is_complex):
        raise TypeError("a block must be in Fortran order, double, and complex if the signal is")
    return 0


def block_field(columns, values):
    cdef bint real = values.dtype.kind != "c"
    cdef Matrix B
    view_block(columns, real, &B)
    cdef const double[::1] v = reals(values, not real)
    result = new(B.m, B.is_complex)
    cdef double[::1] out = result.view(np.float64)
    with nogil:
        field(&B, &v[0], real, &out[0])
    return result


def block_backward(columns, r, bint real):
    cdef Matrix B
    view_block(columns, real, &B)
    cdef const double[::1] weights = reals(r, B.is_complex)
    result = new(B.n, not real)
    cdef double[::1] out = result.view(np.float64)
    with nogil:
        block_adjoint(&B, &weights[0], real, &out[0])
    return result


def gram(columns, slope, bint real, bint rough):
    """The full symmetric matrix J^T J."""
    cdef Matrix B
    view_block(columns, real, &B)
    cdef const double[::1] q = reals(slope, B.is_complex)
    cdef Py_ssize_t i, j, unknowns = B.n * parts(not real)
    result = np.empty((unknowns, unknowns))
    cdef double[:, ::1] H = result
    cdef int code = OK
    with nogil:
        if unknowns:
            code = normal_matrix(&B, &q[0], real, rough, &H[0, 0])
        for i in range(unknowns):
            for j in range(i):
                H[i, j] = H[j, i]
    check(code)
    return result


def newton_steps(columns, y, values, int steps, bint amplitudes=False):
    """The values after the steps; a step that cannot be taken ends them early."""
    cdef bint real = values.dtype.kind != "c"
    cdef Matrix B
    view_block(columns, real, &B)
    cdef const double[::1] readings = reals(y, False)
    result = np.array(values, np.float64 if real else np.complex128)
    cdef double[::1] v = result.view(np.float64)
    cdef int code
    with nogil:
        code = gauss_newton(&B, &readings[0], amplitudes, &v[0], real, steps)
    if code == NO_MEMORY:
        raise MemoryError
    return result


def observe(const float[:, ::1] fields, const float[::1] amplitude, const float[::1] spread,
            float damping, float[:, ::1] residual):
    """One run of message passing in each row. Returns the squared norms of the new residuals."""
    cdef Py_ssize_t run, m = amplitude.shape[0]
    result = np.empty(fields.shape[0], np.float32)
    cdef float[::1] energy = result
    with nogil:
        for run in range(fields.shape[0]):
            energy[run] = loops().observe(&fields[run, 0], &amplitude[0], m, fields.shape[1] > m,
                                          spread[run], damping, &residual[run, 0])
    return result


def denoise(const float[:, ::1] back, const float[::1] step, const float[::1] noise,
            const float[::1] odds, const float[::1] slab, const float[::1] shift, float damping,
            bint nonnegative, float[:, ::1] mean, float[:, ::1] anchor):
    """One run in each row. Returns each run's summed variance and expected sparsity."""
    cdef Py_ssize_t run, n = odds.shape[0]
    cdef Denoiser prior
    prior.damping, prior.real, prior.nonnegative = damping, back.shape[1] == n, nonnegative
    result = np.empty((back.shape[0], 2), np.float32)
    cdef float[:, ::1] totals = result
    with nogil:
        for run in range(back.shape[0]):
            prior.slab, prior.shift = slab[run], shift[run]
            prior.step, prior.noise = step[run], noise[run]
            loops().denoise(&back[run, 0], &odds[0], n, prior, &mean[run, 0], &anchor[run, 0],
                            &totals[run, 0])
    return result[:, 0], result[:, 1]


def keep_largest(const float[:, ::1] signals, const Py_ssize_t[::1] allowed, Py_ssize_t s,
                 bint real, bint nonnegative):
    """Projects each row on the signals with s nonzeros, all at `allowed` positions."""
    cdef Py_ssize_t row, j, at, count = allowed.shape[0], step = parts(not real)
    s = min(s, count)
    result = np.zeros((signals.shape[0], signals.shape[1]), np.float32)
    cdef float[:, ::1] out = result
    cdef double[::1] score = np.empty(count)
    cdef Py_ssize_t[::1] kept = np.empty(s, np.intp)
    cdef float first, last
    cdef int code = OK
    with nogil:
        for row in range(signals.shape[0]):
            for j in range(count):
                first = signals[row, step * allowed[j]]
                last = signals[row, step * allowed[j] + step - 1]
                score[j] = first if nonnegative else first * first + last * last
            code = code or largest(&score[0], count, s, &kept[0])
            for j in range(s if code == OK else 0):
                if score[kept[j]] > 0:
                    for at in range(step * allowed[kept[j]], step * (allowed[kept[j]] + 1)):
                        out[row, at] = signals[row, at]
    check(code)
    return result
