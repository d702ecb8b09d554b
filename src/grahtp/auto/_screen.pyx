"""The compiled first rung. screening.py has the idea; this holds its state and its workspace."""

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from grahtp._core cimport (
    NO_MEMORY, NOT_FINITE, OK, Matrix, adjoint, amplitude_residual, back_substitute, block,
    block_adjoint, energies, factorise, field, gather, largest, normal_matrix, view,
)

import numpy as np

cdef object empty = np.empty
cdef object INDEX = np.dtype(np.intp), REAL = np.dtype(float), COMPLEX = np.dtype(complex)

# The shares of the rows that are read to choose the first columns, and to choose later ones.
cdef double FIRST_SHARE = 0.08, SHARE = 0.045
cdef double FIRST_WINDOW = 0.6, WINDOW = 0.2  # in Fortran order, where rows come only as a run


@cython.final
cdef class Screen:
    """Holds s columns and their values. Slots s to 2s - 1 take the candidates of a round."""

    cdef Matrix by_rows, by_columns
    cdef object owners
    cdef const Py_ssize_t* rows  # those in use; NULL for all
    cdef const double* y
    cdef Py_ssize_t m, n, s, width, parts, stride, rounds
    cdef bint real, slow
    cdef int threads
    cdef double tol, energy, misfit
    cdef void* memory
    cdef double *columns
    cdef double *amplitude
    cdef double *u
    cdef double *phase
    cdef double *miss
    cdef double *weights
    cdef double *score
    cdef double *v
    cdef double *move
    cdef double *H
    cdef Py_ssize_t *support
    cdef Py_ssize_t *chosen
    cdef Py_ssize_t *physical
    cdef readonly double residual

    def __cinit__(self, by_rows, by_columns, const Py_ssize_t[::1] rows, const double[::1] y,
                  Py_ssize_t s, bint real, double tol, int threads):
        self.owners = by_rows, by_columns, rows, y
        view(by_rows, &self.by_rows)
        view(by_columns, &self.by_columns)
        if rows is not None:
            self.rows = &rows[0]
        self.y, self.m, self.n, self.s = &y[0], y.shape[0], self.by_rows.n, s
        self.real, self.tol, self.threads = real, tol, threads
        self.width, self.parts = 1 + self.by_rows.is_complex, 2 - real
        cdef Py_ssize_t m = self.m, length = self.width * m, unknowns = 2 * s * self.parts
        self.stride = length + 8  # padded, so that columns do not compete for cache sets
        cdef Py_ssize_t longest = max(2 * self.n, m)
        cdef Py_ssize_t doubles = (
            2 * s * self.stride + m + 4 * length + longest + unknowns * (unknowns + 2))
        self.memory = malloc(doubles * sizeof(double) + 2 * (s + m) * sizeof(Py_ssize_t))
        if not self.memory:
            raise MemoryError
        self.columns = <double*>self.memory
        self.amplitude = self.columns + 2 * s * self.stride
        self.u = self.amplitude + m
        self.phase = self.u + length
        self.miss = self.phase + length
        self.weights = self.miss + length
        self.score = self.weights + length
        self.v = self.score + longest
        self.move = self.v + unknowns
        self.H = self.move + unknowns
        self.support = <Py_ssize_t*>(self.H + unknowns * unknowns)
        self.chosen = self.support + 2 * s
        self.physical = self.chosen + m
        cdef Py_ssize_t i
        for i in range(m):
            self.amplitude[i] = sqrt(max(y[i], 0))
            self.energy += y[i] * y[i]

    def __dealloc__(self):
        free(self.memory)

    def start(self):
        """Begins from the brightest rows. Returns whether that went through."""
        cdef int code
        cdef Py_ssize_t rows = self.rows_to_fit(2)
        with nogil:
            code = self.choose_first_columns() or self.lead(rows) or self.fit(self.s, rows, 2)
            self.measure()
        return went_through(code)

    def resume(self, const Py_ssize_t[::1] support, values):
        """Begins from s given entries instead."""
        cdef const double[::1] given = values.view(np.float64)
        cdef int code
        with nogil:
            memcpy(self.support, &support[0], self.s * sizeof(Py_ssize_t))
            memcpy(self.v, &given[0], self.s * self.parts * sizeof(double))
            self.fetch(0, self.s, 0, self.m)
            code = self.settle(self.rows_to_fit(2))
        return went_through(code)

    def advance(self):
        """One round: add s candidates, fit, keep the s largest, and fit again."""
        cdef int code
        cdef double before = self.residual
        cdef Py_ssize_t rows = self.rows_to_fit(2 if self.residual > 0.45 else 4)
        with nogil:
            code = self.choose_candidates(rows) or self.fit(2 * self.s, rows, 3) or self.keep(rows)
            code = code or self.settle(rows)
        self.rounds += 1
        self.slow |= self.residual > 0.8 * before
        return went_through(code)

    def estimate(self):
        """The support and the values."""
        return (filled(empty(self.s, INDEX), self.support),
                filled(empty(self.s, REAL if self.real else COMPLEX), self.v))

    cdef Py_ssize_t rows_to_fit(self, Py_ssize_t divisor) noexcept nogil:
        """A part of the rows fixes the values, and a smaller part near the answer.

        If that stops helping, as when the rows are sorted or noisy, all of them are used.
        """
        if self.slow:
            return self.m
        return min(self.m, max(self.m // divisor, 48 // divisor * self.s * self.parts))

    cdef int choose_rows(self, const double* interest, bint first_time,
                         Py_ssize_t* count) noexcept nogil:
        """Fills `chosen` with the rows to read, and `physical` with where they lie in A."""
        cdef Py_ssize_t i, first
        cdef int code = OK
        if self.by_rows.row_major:
            count[0] = self.at_least(FIRST_SHARE if first_time else SHARE)
            code = largest(interest, self.m, count[0], self.chosen)
        else:
            count[0] = min(self.m, 4 * self.at_least((FIRST_WINDOW if first_time else WINDOW) / 4))
            first = (self.rounds * count[0]) % (self.m - count[0] + 1)
            for i in range(count[0]):
                self.chosen[i] = first + i
        for i in range(count[0] if code == OK else 0):
            self.physical[i] = self.rows[self.chosen[i]] if self.rows else self.chosen[i]
        return code

    cdef Py_ssize_t at_least(self, double share) noexcept nogil:
        if self.m * self.n <= 2**15:  # choosing rows would cost more than it saves
            return self.m
        return min(self.m, max(<Py_ssize_t>(share * self.m), 4 * self.s, 32))

    cdef int choose_first_columns(self) noexcept nogil:
        cdef Py_ssize_t i, count
        cdef int code = self.choose_rows(self.y, True, &count)
        for i in range(count if code == OK else 0):
            self.weights[i] = self.y[self.chosen[i]] - 1
        code = code or energies(&self.by_rows, self.physical, count, self.weights, False,
                                self.score, self.threads)
        code = code or largest(self.score, self.n, self.s, self.support)
        if code == OK:
            self.fetch(0, self.s, 0, self.m)
        return code

    cdef int lead(self, Py_ssize_t rows) noexcept nogil:
        """The leading direction of B^H diag((y - 1) / (y + 1)) B, by shifted power steps."""
        cdef Matrix B = self.held(self.s, rows)
        cdef Py_ssize_t i, j, step, unknowns = self.s * self.parts, best = 0
        cdef double scale
        for j in range(self.s):
            if self.score[self.support[j]] > self.score[self.support[best]]:
                best = j
        memset(self.v, 0, unknowns * sizeof(double))
        self.v[best * self.parts] = 1
        for i in range(rows):
            scale = self.amplitude[i] * self.amplitude[i]
            for j in range(self.width):
                self.weights[self.width * i + j] = (scale - 1) / (scale + 1) + 0.2
        for step in range(4):
            field(&B, self.v, self.real, self.u)
            scale = 0
            for i in range(self.width * rows):
                scale += self.u[i] * self.u[i]
            if not 0 < scale < 1e300:
                return NOT_FINITE
            scale = sqrt(rows / scale)
            if step == 3:
                break
            for i in range(self.width * rows):
                self.u[i] *= self.weights[i] * scale
            block_adjoint(&B, self.u, self.real, self.v)
        for j in range(unknowns):
            self.v[j] *= scale
        return OK

    cdef int choose_candidates(self, Py_ssize_t rows) noexcept nogil:
        """The s best new columns by the gradient over the rows that are fitted worst."""
        cdef Py_ssize_t i, j, count
        for i in range(self.m):
            self.score[i] = squared(self.miss, i, self.width)
        cdef int code = self.choose_rows(self.score, False, &count)
        cdef double scale = 1 / sqrt(self.misfit + 1e-300)
        for i in range(count if code == OK else 0):
            for j in range(self.width):
                self.weights[self.width * i + j] = self.miss[self.width * self.chosen[i] + j] * scale
        code = code or adjoint(&self.by_rows, self.physical, count, self.weights, self.real,
                               self.score, self.threads)
        if code != OK:
            return code
        for j in range(self.n):
            self.score[j] = squared(self.score, j, self.parts)
        for j in range(self.s):
            self.score[self.support[j]] = -1
        code = largest(self.score, self.n, self.s, self.support + self.s)
        if code == OK:
            self.fetch(self.s, self.s, 0, rows)
            memset(self.v + self.s * self.parts, 0, self.s * self.parts * sizeof(double))
        return code

    cdef int keep(self, Py_ssize_t rows) noexcept nogil:
        """Moves the candidates that are among the s largest into the slots of those that are not."""
        cdef Py_ssize_t j, slot = 0, kept = 0, newcomer
        for j in range(2 * self.s):
            self.score[j] = squared(self.v, j, self.parts)
        cdef int code = largest(self.score, 2 * self.s, self.s, self.chosen)
        if code != OK:
            return code
        newcomer = self.s - 1
        for slot in range(self.s):
            if self.chosen[kept] == slot:
                kept += 1
                continue
            j = self.chosen[newcomer]
            newcomer -= 1
            self.support[slot] = self.support[j]
            memcpy(self.v + slot * self.parts, self.v + j * self.parts, self.parts * sizeof(double))
            memcpy(self.columns + slot * self.stride, self.columns + j * self.stride,
                   self.width * rows * sizeof(double))
            self.fetch(slot, 1, rows, self.m)
        return OK

    cdef int settle(self, Py_ssize_t rows) noexcept nogil:
        """Fits, and goes on while the misfit collapses, which means that the support is right."""
        cdef Matrix B = self.held(self.s, rows)
        cdef double before = 1e300, misfit, at_factor = 1e300
        cdef int code = OK, step
        for step in range(16):
            field(&B, self.v, self.real, self.u)
            misfit = amplitude_residual(self.u, self.amplitude, rows, B.is_complex, self.phase,
                                        self.miss) / rows
            if code != OK or not misfit < 0.3 * before or misfit < self.tol * self.tol / 100:
                break
            # A factorisation made at a misfit e gains a factor of about e in each later step.
            if step == 0 or misfit < 1e-3 * at_factor and at_factor > 1e-8:
                at_factor = misfit
            code = self.step(self.s, rows, at_factor == misfit)
            before = misfit
        self.measure()
        return code

    cdef int fit(self, Py_ssize_t k, Py_ssize_t rows, int steps) noexcept nogil:
        """Gauss-Newton on the amplitudes. The steps share one factorisation."""
        cdef Matrix B = self.held(k, rows)
        cdef int code = OK, step
        for step in range(steps):
            field(&B, self.v, self.real, self.u)
            amplitude_residual(self.u, self.amplitude, rows, B.is_complex, self.phase, self.miss)
            code = code or self.step(k, rows, step == 0)
        return code

    cdef int step(self, Py_ssize_t k, Py_ssize_t rows, bint refresh) noexcept nogil:
        """One step from `phase` and `miss`. Only the gradient needs double precision."""
        cdef Matrix B = self.held(k, rows)
        cdef Py_ssize_t j, unknowns = k * self.parts
        cdef int code = OK
        if refresh:
            code = normal_matrix(&B, self.phase, self.real, True, self.H)
            code = code or factorise(self.H, self.v, k, self.real, 1e-6)
        if code == OK:
            block_adjoint(&B, self.miss, self.real, self.move)
            back_substitute(self.H, self.move, unknowns)
            for j in range(unknowns):
                self.v[j] -= self.move[j]
        return code

    cdef void measure(self) noexcept nogil:
        """The misfit of the amplitudes and the residual of the intensities, on all rows."""
        cdef Matrix B = self.held(self.s, self.m)
        cdef Py_ssize_t i
        cdef double excess, total = 0
        field(&B, self.v, self.real, self.u)
        self.misfit = amplitude_residual(self.u, self.amplitude, self.m, B.is_complex, self.phase,
                                         self.miss)
        for i in range(self.m):
            excess = squared(self.u, i, self.width) - self.y[i]
            total += excess * excess
        self.residual = sqrt(total / self.energy)

    cdef void fetch(self, Py_ssize_t slot, Py_ssize_t k, Py_ssize_t first,
                    Py_ssize_t last) noexcept nogil:
        """Gathers rows first to last of the columns in k slots."""
        cdef Matrix A = self.by_columns
        cdef const Py_ssize_t* rows = NULL
        if self.rows:
            rows = self.rows + first
        else:
            A.data += first * (A.stride if A.row_major else self.width * (4 if A.is_single else 8))
        gather(&A, rows, last - first, self.support + slot, k,
               self.columns + slot * self.stride + self.width * first, self.stride)

    cdef inline Matrix held(self, Py_ssize_t k, Py_ssize_t rows) noexcept nogil:
        return block(self.columns, rows, k, self.stride, self.width == 2)


cdef inline double squared(const double* values, Py_ssize_t i, Py_ssize_t width) noexcept nogil:
    if width == 1:
        return values[i] * values[i]
    return values[2 * i] * values[2 * i] + values[2 * i + 1] * values[2 * i + 1]


cdef filled(array, const void* source):
    # A plain buffer, because making a memoryview takes as long as a small Gauss-Newton step.
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_WRITABLE)
    memcpy(buffer.buf, source, buffer.len)
    PyBuffer_Release(&buffer)
    return array


cdef bint went_through(int code) except -1:
    if code == NO_MEMORY:
        raise MemoryError
    return code == OK
