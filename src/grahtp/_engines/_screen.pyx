"""The compiled half of screening.py, which has the idea. This holds its state and its workspace."""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from grahtp._buffers cimport doubles, indices_below, require, rows_of, squared
from grahtp._core cimport (
    NO_MEMORY, NOT_FINITE, OK, Matrix, adjoint, amplitude_residual, block, block_adjoint, energies,
    field, gather, largest,
)
from grahtp._internal cimport (
    as_estimate, entry_size, linearise, newton_move, view_bytes_too, view_copy,
)

import numpy as np

from grahtp._parallel.interrupts import run_interruptibly

# The shares of the rows that are read to choose the first columns, and to choose later ones.
cdef double FIRST_SHARE = 0.08, SHARE = 0.045
cdef double FIRST_WINDOW = 0.6, WINDOW = 0.2  # in Fortran order, where rows come only as a run
cdef Py_ssize_t FEWEST_ROWS = 32, ROWS_PER_COLUMN = 4
cdef Py_ssize_t SMALL_MATRIX_ENTRIES = 2**15  # entries of A, up to which choosing rows does not pay
# Values are fitted on half the rows, and below this residual on a quarter, until a round leaves
# more than SLOW of the residual. That share of so many rows for each unknown is the least.
cdef double NEAR = 0.45, SLOW = 0.8
cdef Py_ssize_t ROWS_PER_UNKNOWN = 48
cdef int POWER_STEPS = 3, FIRST_STEPS = 2, TRIAL_STEPS = 3, MOST_STEPS = 16
cdef double POWER_SHIFT = 0.2  # keeps the leading eigenvalue the largest in size
cdef double COLLAPSE = 0.3  # a step that leaves less of the misfit shows that the support is right
# A factor made at a misfit e gains about that much in each later step. So it is made anew after
# this fall, unless it is as good as single precision allows.
cdef double REFRESH = 1e-3, FINEST = 1e-8
cdef int MOST_ROUNDS = 16
cdef double CLOSE = 0.4, DIVERGED = 1e3  # residuals
cdef double GAINING = 0.9, STUCK = 0.95  # ratios of them
cdef double BLURRED = 0.05  # a residual, in which the rounding to bytes begins to show
# Below this residual an entry of so many standard errors is not there by chance. If all are such,
# another round has no place to fill.
cdef double NOISY = 0.15, FIRM = 5


cdef inline double spectral_weight(double y) noexcept nogil:
    """Of a reading of mean 1. It is bounded, so that bright readings cannot dominate."""
    return (y - 1) / (y + 1)


def spectral_weights(y):
    cdef const double* readings = doubles(y, len(y))
    result = np.empty(len(y))
    cdef double[::1] weights = result
    cdef Py_ssize_t i
    for i in range(weights.shape[0]):
        weights[i] = spectral_weight(readings[i])
    return result


@cython.final
cdef class Screen:
    """Holds s columns and their values. Slots s to 2s - 1 take the candidates of a round."""

    cdef Matrix exact, by_rows, by_columns  # the last two may be rounded copies
    cdef double unit  # of those, or 0
    cdef char* is_rounded  # for each of the first s slots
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
    cdef readonly double work  # the operations of a round, at most

    def __cinit__(self, in_memory, y, Py_ssize_t s, bint real, double tol, int threads):
        self.owners = in_memory, y
        array, rows, rounded = in_memory
        view_bytes_too(array, &self.exact)
        self.by_rows = self.by_columns = self.exact
        if rounded is not None:
            view_copy(rounded.by_rows, &self.exact, &self.by_rows)
            view_copy(rounded.by_columns, &self.exact, &self.by_columns)
            self.unit = rounded.step
        self.m, self.n, self.s = self.by_rows.m if rows is None else len(rows), self.by_rows.n, s
        self.y = doubles(y, self.m)
        self.rows = rows_of(rows, self.m, self.exact.m)
        require(0 < s <= min(self.m, self.n), "s must be from 1 to the shorter side of the matrix")
        require(real or self.exact.is_complex, "a complex signal needs a complex matrix")
        self.real, self.tol, self.threads, self.residual = real, tol, threads, INFINITY
        self.width, self.parts = 1 + self.by_rows.is_complex, 2 - real
        cdef Py_ssize_t m = self.m, length = self.width * m, unknowns = 2 * s * self.parts
        self.work = (1.0 * unknowns * unknowns + 200 * s) * m + 0.5 * self.n * length
        self.stride = length + 8  # padded, so that columns do not compete for cache sets
        cdef Py_ssize_t longest = max(2 * self.n, m)
        cdef Py_ssize_t size = (
            2 * s * self.stride + m + 4 * length + longest + unknowns * (unknowns + 2))
        self.memory = malloc(size * sizeof(double) + 2 * (s + m) * sizeof(Py_ssize_t) + s)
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
        self.is_rounded = <char*>(self.physical + m)
        memset(self.is_rounded, self.unit != 0, s)
        cdef Py_ssize_t i
        for i in range(m):
            self.amplitude[i] = sqrt(max(self.y[i], 0))
            self.energy += self.y[i] * self.y[i]

    def __dealloc__(self):
        free(self.memory)

    def start(self):
        """Begins from the brightest rows. Returns whether that went through."""
        cdef int code
        cdef Py_ssize_t rows = self.rows_to_fit(2)
        with nogil:
            code = self.choose_first_columns() or self.lead(rows)
            code = code or self.fit(self.s, rows, FIRST_STEPS)
            self.measure()
            code = code or self.sharpen(rows)
        return self.went_through(code)

    def resume(self, entries, values):
        """Begins from s given entries instead."""
        cdef const Py_ssize_t* support = indices_below(entries, self.s, self.n)
        cdef const double* given = doubles(values, self.s * self.parts)
        cdef int code
        with nogil:
            memcpy(self.support, support, self.s * sizeof(Py_ssize_t))
            memcpy(self.v, given, self.s * self.parts * sizeof(double))
            self.fetch(0, self.s, 0, self.m)
            code = self.settle(self.rows_to_fit(2)) or self.sharpen(self.rows_to_fit(2))
        return self.went_through(code)

    def run(self, record, bint plenty, int rounds=MOST_ROUNDS, bint hasty=False):
        """Rounds until it fits or stops gaining, or if `hasty` until one leaves it far off.

        Returns the best estimate and its residual.
        """
        cdef double residual, least = INFINITY
        cdef int turn, patience = 2
        best = None
        for turn in range(rounds):
            residual = self.residual
            if not residual < DIVERGED:
                break
            estimate = as_estimate(self.support, self.v, self.s, self.real)
            record(estimate, residual)
            if residual > GAINING * least:
                # Far from the answer a slow round may be followed by a fast one. Near it, only
                # noise is left.
                patience -= 2 if least < CLOSE else residual > STUCK * least
            if residual < least:
                best, least = estimate, residual
            firm = plenty and self.tol < residual < NOISY and self.weakest() > FIRM
            lost = patience <= 0 or hasty and turn > 0 and residual > CLOSE
            if residual <= self.tol or lost or firm or turn + 1 == rounds:
                break
            if not run_interruptibly(self.work, self.advance):
                break
        return best, least

    def advance(self):
        """One round: add s candidates, fit, keep the s largest, and fit again."""
        require(self.residual < INFINITY, "a round needs a start")
        cdef int code
        cdef double before = self.residual
        cdef Py_ssize_t rows = self.rows_to_fit(2 if self.residual > NEAR else 4)
        with nogil:
            code = self.choose_candidates(rows) or self.fit(2 * self.s, rows, TRIAL_STEPS)
            code = code or self.keep(rows) or self.settle(rows) or self.sharpen(rows)
        self.rounds += 1
        self.slow |= self.residual > SLOW * before
        return self.went_through(code)

    cdef bint went_through(self, int code) except -1:
        """If not, the slots may hold anything, and no round may follow."""
        if code != OK:
            self.residual = INFINITY
        if code == NO_MEMORY:
            raise MemoryError
        return code == OK

    cdef double weakest(self) noexcept:
        """The smallest entry, in standard errors: as if the residual were noise."""
        cdef Py_ssize_t j
        cdef double least = squared(self.v, 0, self.parts), total = 0
        for j in range(self.s):
            least = min(least, squared(self.v, j, self.parts))
            total += squared(self.v, j, self.parts)
        return sqrt(least * self.rows_to_fit(4) / total) / self.residual

    cdef Py_ssize_t rows_to_fit(self, Py_ssize_t divisor) noexcept nogil:
        """A part of the rows fixes the values, and a smaller part near the answer.

        If that stops helping, as when the rows are sorted or noisy, all of them are used.
        """
        if self.slow:
            return self.m
        return min(self.m, max(self.m // divisor,
                               ROWS_PER_UNKNOWN // divisor * self.s * self.parts))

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
        if self.m * self.n <= SMALL_MATRIX_ENTRIES:
            return self.m
        return min(self.m, max(<Py_ssize_t>(share * self.m), ROWS_PER_COLUMN * self.s, FEWEST_ROWS))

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
        """The leading direction of B^H diag(spectral_weight(y)) B, by shifted power steps."""
        cdef Matrix B = self.held(self.s, rows)
        cdef Py_ssize_t i, j, step, unknowns = self.s * self.parts, best = 0
        cdef double scale = 1
        for j in range(self.s):
            if self.score[self.support[j]] > self.score[self.support[best]]:
                best = j
        memset(self.v, 0, unknowns * sizeof(double))
        self.v[best * self.parts] = 1
        for i in range(rows):
            scale = self.amplitude[i] * self.amplitude[i]
            for j in range(self.width):
                self.weights[self.width * i + j] = spectral_weight(scale) + POWER_SHIFT
        for step in range(POWER_STEPS + 1):
            field(&B, self.v, self.real, self.u)
            scale = 0
            for i in range(self.width * rows):
                scale += self.u[i] * self.u[i]
            if not 0 < scale < 1e300:
                return NOT_FINITE
            scale = sqrt(rows / scale)
            if step == POWER_STEPS:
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
                self.weights[self.width * i + j] = (
                    scale * self.miss[self.width * self.chosen[i] + j])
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
        """Candidates that are among the s largest take the slots of entries that are not."""
        cdef Py_ssize_t j, slot, source, s = self.s, kept = 0, newcomer = 0
        cdef double* to
        for j in range(2 * self.s):
            self.score[j] = squared(self.v, j, self.parts)
        cdef int code = largest(self.score, 2 * self.s, self.s, self.chosen)
        if code != OK:
            return code
        while kept < s and self.chosen[kept] < s:
            kept += 1
        for j in range(s - kept):
            self.support[s + j] = self.support[self.chosen[kept + j]]
        self.fetch(s, s - kept, rows, self.m)  # all at once, which is far quicker
        cdef Py_ssize_t head = self.width * rows, tail = self.width * (self.m - rows)
        j = 0
        for slot in range(s):
            if j < kept and self.chosen[j] == slot:
                j += 1
                continue
            source = self.chosen[kept + newcomer]
            self.support[slot], self.is_rounded[slot] = self.support[s + newcomer], self.unit != 0
            memcpy(self.v + slot * self.parts, self.v + source * self.parts,
                   self.parts * sizeof(double))
            to = self.columns + slot * self.stride
            memcpy(to, self.columns + source * self.stride, head * sizeof(double))
            memcpy(to + head, self.columns + (s + newcomer) * self.stride + head,
                   tail * sizeof(double))
            newcomer += 1
        return OK

    cdef int settle(self, Py_ssize_t rows) noexcept nogil:
        """Fits, and goes on while the misfit collapses, which means that the support is right."""
        cdef Matrix B = self.held(self.s, rows)
        cdef double before = 1e300, misfit, at_factor = 1e300
        cdef int code = OK, step
        for step in range(MOST_STEPS):
            field(&B, self.v, self.real, self.u)
            misfit = amplitude_residual(self.u, self.amplitude, rows, B.is_complex, self.phase,
                                        self.miss) / rows
            if code != OK or not misfit < COLLAPSE * before or misfit < self.tol * self.tol / 100:
                break
            if step == 0 or misfit < REFRESH * at_factor and at_factor > FINEST:
                at_factor = misfit
            code = self.step(self.s, rows, at_factor == misfit)
            before = misfit
        self.measure()
        return code

    cdef int sharpen(self, Py_ssize_t rows) noexcept nogil:
        """Near the answer, rounded columns give way to those of A, and the values settle again."""
        cdef Py_ssize_t slot, count = 0, s = self.s
        for slot in range(s if self.residual < max(BLURRED, 2 * self.tol) else 0):
            self.support[s + count] = self.support[slot]
            count += self.is_rounded[slot]
        if not count:
            return OK
        gather(&self.exact, self.rows, self.m, self.support + s, count,
               self.columns + s * self.stride, self.stride)
        count = 0
        for slot in range(s):
            if self.is_rounded[slot]:
                memcpy(self.columns + slot * self.stride, self.columns + (s + count) * self.stride,
                       self.width * self.m * sizeof(double))
                count, self.is_rounded[slot] = count + 1, False
        return self.settle(rows)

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
            code = linearise(&B, self.phase, self.v, self.real, True, NULL, self.H)
        if code == OK:
            newton_move(&B, self.H, self.miss, self.real, self.move)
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
        cdef Py_ssize_t i, j
        cdef double* column
        cdef double unit = self.unit
        if self.rows:
            rows = self.rows + first
        else:
            A.data += first * (A.stride if A.row_major else entry_size(&A))
        gather(&A, rows, last - first, self.support + slot, k,
               self.columns + slot * self.stride + self.width * first, self.stride)
        for j in range(slot, slot + k if self.unit else slot):
            column = self.columns + j * self.stride
            for i in range(self.width * first, self.width * last):
                column[i] *= unit

    cdef inline Matrix held(self, Py_ssize_t k, Py_ssize_t rows) noexcept nogil:
        return block(self.columns, rows, k, self.stride, self.width == 2)
