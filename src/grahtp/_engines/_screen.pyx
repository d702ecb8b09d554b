"""The compiled part of screening.py, which describes the method: its state and its workspace."""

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
cdef double FIRST_ROW_SHARE = 0.08, LATER_ROW_SHARE = 0.045
# The same in Fortran order, where only a contiguous window of rows can be read cheaply.
cdef double FIRST_WINDOW_SHARE = 0.6, LATER_WINDOW_SHARE = 0.2
cdef Py_ssize_t FEWEST_SCREEN_ROWS = 32, ROWS_PER_COLUMN = 4
cdef Py_ssize_t SMALL_MATRIX_ENTRIES = 2**15  # entries of A, up to which choosing rows does not pay
# Values are fitted on half the rows, and below this residual on a quarter, until a round leaves
# more than this ratio of the residual. The same fraction of FIT_ROWS_PER_UNKNOWN is the minimum.
cdef double QUARTER_ROWS_RESIDUAL = 0.45, SLOW_ROUND_RATIO = 0.8
cdef Py_ssize_t FIT_ROWS_PER_UNKNOWN = 48
cdef int START_POWER_STEPS = 3, START_FIT_STEPS = 2, TRIAL_STEPS = 3, MOST_REFIT_STEPS = 16
cdef double POWER_SHIFT = 0.2  # keeps the leading eigenvalue the largest in size
cdef double FAST_CONVERGENCE_RATIO = 0.3  # a step that leaves less misfit shows a correct support
# A Cholesky factor made at misfit e reduces the misfit by about e in each later step. So it is
# recomputed once the misfit falls by this ratio, unless e is at the floor of single precision.
cdef double REFACTOR_RATIO = 1e-3, REFACTOR_FLOOR = 1e-8
cdef int MOST_SCREEN_ROUNDS = 16
cdef double NEAR_SOLUTION_RESIDUAL = 0.4, DIVERGED_RESIDUAL = 1e3
cdef double SCREEN_PROGRESS_RATIO = 0.9, SCREEN_STALL_RATIO = 0.95  # of a residual to the best
cdef double ROUNDING_RESIDUAL = 0.05  # below this, the error of rounding A to bytes matters
# Below this residual, an entry of this many standard errors is significant. If all entries are,
# another round has none to replace.
cdef double NOISE_ONLY_RESIDUAL = 0.15, SIGNIFICANT_Z_SCORE = 5


cdef inline double spectral_weight(double y) noexcept nogil:
    """Return the weight of a reading, for y of mean 1. It is bounded, so none can dominate."""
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
    """A workspace of s columns and their values. Up to s more hold a round's candidates."""

    cdef Matrix exact, by_rows, by_columns  # the last two may be rounded copies
    cdef double unit  # the quantisation step of those copies, or 0
    cdef char* is_rounded  # for each of the first s slots
    cdef object owners
    cdef const Py_ssize_t* rows  # those in use; NULL for all
    cdef const double* y
    cdef Py_ssize_t m, n, s, tried, width, parts, stride, rounds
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

    def __cinit__(self, in_memory, y, Py_ssize_t s, bint real, double tol, int threads,
                  Py_ssize_t tried):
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
        require(0 < tried <= s, "a round must try from 1 to s columns")
        self.tried = tried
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
        """Initialise from the brightest rows. Return whether that succeeded."""
        cdef int code
        cdef Py_ssize_t rows = self.rows_to_fit(2)
        with nogil:
            code = self.choose_first_columns() or self.lead(rows)
            code = code or self.fit(self.s, rows, START_FIT_STEPS)
            self.measure()
            code = code or self.sharpen(rows)
        return self.went_through(code)

    def resume(self, entries, values):
        """Initialise from s given entries and their values. Return whether that succeeded."""
        cdef const Py_ssize_t* support = indices_below(entries, self.s, self.n)
        cdef const double* given = doubles(values, self.s * self.parts)
        cdef int code
        with nogil:
            memcpy(self.support, support, self.s * sizeof(Py_ssize_t))
            memcpy(self.v, given, self.s * self.parts * sizeof(double))
            self.fetch(0, self.s, 0, self.m)
            code = self.settle(self.rows_to_fit(2)) or self.sharpen(self.rows_to_fit(2))
        return self.went_through(code)

    def run(self, record, bint plenty, int rounds=MOST_SCREEN_ROUNDS, bint hasty=False,
            double enough=0):
        """Iterate until the fit is exact or stalls, and return the best estimate and its residual.

        With `hasty`, also stop as soon as a round leaves a large residual. A residual under
        `enough` is taken for noise, which ends the iteration if the readings are `plenty`.
        """
        cdef double residual, least = INFINITY
        cdef int turn, patience = 2
        best = None
        for turn in range(rounds):
            residual = self.residual
            if not residual < DIVERGED_RESIDUAL:
                break
            estimate = as_estimate(self.support, self.v, self.s, self.real)
            record(estimate, residual)
            if residual > SCREEN_PROGRESS_RATIO * least:
                # Far from the answer a slow round may be followed by a fast one. Near it, only
                # noise is left.
                patience -= (2 if least < NEAR_SOLUTION_RESIDUAL
                             else residual > SCREEN_STALL_RATIO * least)
            if residual < least:
                best, least = estimate, residual
            firm = (plenty and self.tol < residual < NOISE_ONLY_RESIDUAL
                    and (residual < enough or self.weakest() > SIGNIFICANT_Z_SCORE))
            lost = patience <= 0 or hasty and turn > 0 and residual > NEAR_SOLUTION_RESIDUAL
            if residual <= self.tol or lost or firm or turn + 1 == rounds:
                break
            if not run_interruptibly(self.work, self.advance):
                break
        return best, least

    def advance(self):
        """Run one round: add `tried` candidates, fit, keep the s largest, and fit again."""
        require(self.residual < INFINITY, "a round needs a start")
        cdef int code
        cdef double before = self.residual
        cdef Py_ssize_t rows = self.rows_to_fit(2 if self.residual > QUARTER_ROWS_RESIDUAL else 4)
        with nogil:
            code = self.choose_candidates(rows) or self.fit(self.s + self.tried, rows, TRIAL_STEPS)
            code = code or self.keep(rows) or self.settle(rows) or self.sharpen(rows)
        self.rounds += 1
        self.slow |= self.residual > SLOW_ROUND_RATIO * before
        return self.went_through(code)

    cdef bint went_through(self, int code) except -1:
        """Return whether `code` is OK. If not, the slots are invalid and no round may follow."""
        if code != OK:
            self.residual = INFINITY
        if code == NO_MEMORY:
            raise MemoryError
        return code == OK

    cdef double weakest(self) noexcept:
        """Return the smallest entry in standard errors, treating the residual as noise."""
        cdef Py_ssize_t j
        cdef double least = squared(self.v, 0, self.parts), total = 0
        for j in range(self.s):
            least = min(least, squared(self.v, j, self.parts))
            total += squared(self.v, j, self.parts)
        return sqrt(least * self.rows_to_fit(4) / total) / self.residual

    cdef Py_ssize_t rows_to_fit(self, Py_ssize_t divisor) noexcept nogil:
        """Return how many rows to fit the values on: about m / divisor.

        After a slow round, as when the rows are sorted or noisy, all of them are used.
        """
        if self.slow:
            return self.m
        return min(self.m, max(self.m // divisor,
                               FIT_ROWS_PER_UNKNOWN // divisor * self.s * self.parts))

    cdef int choose_rows(self, const double* interest, bint first_time,
                         Py_ssize_t* count) noexcept nogil:
        """Fill `chosen` with the rows to read, and `physical` with their positions in A."""
        cdef Py_ssize_t i, first
        cdef int code = OK
        if self.by_rows.row_major:
            count[0] = self.at_least(FIRST_ROW_SHARE if first_time else LATER_ROW_SHARE)
            code = largest(interest, self.m, count[0], self.chosen)
        else:
            count[0] = min(self.m, 4 * self.at_least(
                (FIRST_WINDOW_SHARE if first_time else LATER_WINDOW_SHARE) / 4))
            first = (self.rounds * count[0]) % (self.m - count[0] + 1)
            for i in range(count[0]):
                self.chosen[i] = first + i
        for i in range(count[0] if code == OK else 0):
            self.physical[i] = self.rows[self.chosen[i]] if self.rows else self.chosen[i]
        return code

    cdef Py_ssize_t at_least(self, double share) noexcept nogil:
        if self.m * self.n <= SMALL_MATRIX_ENTRIES:
            return self.m
        return min(self.m, max(<Py_ssize_t>(share * self.m), ROWS_PER_COLUMN * self.s,
                               FEWEST_SCREEN_ROWS))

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
        """Set v to the top eigenvector of B^H diag(spectral_weight(y)) B, by power iteration."""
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
        for step in range(START_POWER_STEPS + 1):
            field(&B, self.v, self.real, self.u)
            scale = 0
            for i in range(self.width * rows):
                scale += self.u[i] * self.u[i]
            if not 0 < scale < 1e300:
                return NOT_FINITE
            scale = sqrt(rows / scale)
            if step == START_POWER_STEPS:
                break
            for i in range(self.width * rows):
                self.u[i] *= self.weights[i] * scale
            block_adjoint(&B, self.u, self.real, self.v)
        for j in range(unknowns):
            self.v[j] *= scale
        return OK

    cdef int choose_candidates(self, Py_ssize_t rows) noexcept nogil:
        """Fetch the new columns with the largest gradient over the rows that are fitted worst."""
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
        code = largest(self.score, self.n, self.tried, self.support + self.s)
        if code == OK:
            self.fetch(self.s, self.tried, 0, rows)
            memset(self.v + self.s * self.parts, 0, self.s * self.parts * sizeof(double))
        return code

    cdef int keep(self, Py_ssize_t rows) noexcept nogil:
        """Keep the s largest entries, moving new ones into the slots of dropped ones."""
        cdef Py_ssize_t j, slot, source, s = self.s, kept = 0, newcomer = 0
        cdef double* to
        for j in range(self.s + self.tried):
            self.score[j] = squared(self.v, j, self.parts)
        cdef int code = largest(self.score, self.s + self.tried, self.s, self.chosen)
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
        """Refit the values while the misfit falls fast, which shows that the support is correct."""
        cdef Matrix B = self.held(self.s, rows)
        cdef double before = 1e300, misfit, at_factor = 1e300
        cdef int code = OK, step
        for step in range(MOST_REFIT_STEPS):
            field(&B, self.v, self.real, self.u)
            misfit = amplitude_residual(self.u, self.amplitude, rows, B.is_complex, self.phase,
                                        self.miss) / rows
            if (code != OK or not misfit < FAST_CONVERGENCE_RATIO * before
                    or misfit < self.tol * self.tol / 100):
                break
            if step == 0 or misfit < REFACTOR_RATIO * at_factor and at_factor > REFACTOR_FLOOR:
                at_factor = misfit
            code = self.step(self.s, rows, at_factor == misfit)
            before = misfit
        self.measure()
        return code

    cdef int sharpen(self, Py_ssize_t rows) noexcept nogil:
        """Near the solution, replace rounded columns by the exact ones of A, and refit."""
        cdef Py_ssize_t slot, count = 0, s = self.s
        for slot in range(s if self.residual < max(ROUNDING_RESIDUAL, 2 * self.tol) else 0):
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
        """Take Gauss-Newton steps on the amplitudes, which all share one factorisation."""
        cdef Matrix B = self.held(k, rows)
        cdef int code = OK, step
        for step in range(steps):
            field(&B, self.v, self.real, self.u)
            amplitude_residual(self.u, self.amplitude, rows, B.is_complex, self.phase, self.miss)
            code = code or self.step(k, rows, step == 0)
        return code

    cdef int step(self, Py_ssize_t k, Py_ssize_t rows, bint refresh) noexcept nogil:
        """Take one step from `phase` and `miss`. Only the gradient needs double precision."""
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
        """Compute the misfit of the amplitudes and the residual of the intensities, on all rows."""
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
        """Gather rows `first` to `last` of the columns in the k slots from `slot` on."""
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
