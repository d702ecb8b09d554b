"""Damped Gauss-Newton for the values on a fixed support, under any noise model.

    u = B v,  J = Re(conj(q) B) with q = 2 u d(residual)/d|u|^2,
    v = v - t (J^T J)^-1 J^T residual, with t halved until the misfit falls

The normal equations go to the step kernel of the paper's method, or to conjugate gradients where
the columns are not stored. A background is one more unknown, eliminated by its Schur complement.
Values are scaled with their columns inside, and are in the scaling of the problem outside.
"""

from libc.math cimport INFINITY, isfinite, sqrt
from libcpp.algorithm cimport sort

from grahtp._buffers cimport dot, doubles, filled, indices, squared
from grahtp._core cimport NO_MEMORY, OK
from grahtp._internal cimport as_estimate, checkpoint, invert, linearise, newton_move

import numpy as np

from grahtp import _types
from grahtp._parallel import interrupts
from grahtp._types import NotFinite

cdef double TINY = _types.TINY
cdef double ZERO_FIELD_OFFSET = 10 * sqrt(TINY)  # a field of exactly zero would have no phase
cdef double LEAST_STEP_GAIN = 1e-3  # in noise variances; such a step moves 3% of an error bar
cdef double MOST_TOTAL_GAIN = 20  # assumed of all further steps, over the next one's predicted gain
cdef int STEP_HALVINGS = 7
# From here the normal matrix is summed in single precision, which halves the time of a fit.
cdef Py_ssize_t SINGLE_PRECISION_UNKNOWNS = 128
cdef double FACTOR_REUSE_RATIO = 0.95  # a step that leaves this much misfit keeps its factor
cdef double CG_TOLERANCE = 1e-3
cdef int NEWTON_CG_STEPS = 40

cdef double LONG = interrupts.LONG_CALL_OPERATIONS

cdef object empty = np.empty

ctypedef int (*Job)(Newton) noexcept nogil


cdef class Newton:
    def __cinit__(self, Columns columns not None, double rounding, *of_a_pursuit):
        self.columns, self.rounding = columns, rounding
        self.m, self.width, self.parts = columns.m, columns.width, columns.parts

    def start(self, support, values, NoiseModel noise not None, double background,
              bint free_background, int steps):
        """Take at most `steps` steps from an estimate, leaving out any columns of zeros."""
        cdef Py_ssize_t j, part, k = len(support)
        cdef const Py_ssize_t* at = indices(support, k)
        cdef const double* given = doubles(values, self.parts * k)
        cdef vector[Py_ssize_t] ordered
        ordered.assign(at, at + k)
        sort(ordered.begin(), ordered.end())
        cdef bint fits = noise.m == self.m and not (k and ordered[k - 1] >= self.columns.n)
        for j in range(k):
            fits &= ordered[j] > (ordered[j - 1] if j else -1)
        if not fits:
            raise ValueError("the support or the readings do not go with A")
        self.noise, self.background, self.free_background = noise, background, free_background
        self.support.clear()
        self.v.clear()
        with nogil:
            for j in range(k):
                if self.columns.scale[at[j]] > 0:
                    self.support.push_back(at[j])
                    for part in range(self.parts):
                        self.v.push_back(given[self.parts * j + part] / self.columns.scale[at[j]])
            self.reposition()
            self.descend(steps)

    def converge(self, int steps, double goal):
        """Take more steps, stopping early if the misfit is not expected to fall to `goal`. Return
        whether it reached the goal."""
        self.require_start()
        with nogil:
            self.descend(steps, goal)
        return self.misfit <= goal

    def estimate(self):
        cdef Py_ssize_t j, k = self.support.size()
        self.work.resize(self.v.size())
        for j in range(self.parts * k):
            self.work[j] = self.v[j] * self.columns.scale[self.support[j // self.parts]]
        return as_estimate(self.support.data(), self.work.data(), k, self.columns.real)

    def fields(self):
        self.require_start()
        return filled(empty(self.m, complex if self.width == 2 else float), self.u.data())

    def intensities(self):
        self.require_start()
        return filled(empty(self.m), self.intensity.data())

    def covariance(self):
        """Return the covariance of the real unknowns, for whitened residuals of unit variance. If
        the columns are not stored, return only its diagonal."""
        cdef Py_ssize_t i, j, size = self.v.size()
        cdef bint full = self.columns.stored
        result = empty([size] * (1 + full))
        cdef double* out = <double*>doubles(result, size * size if full else size)
        cdef const double* C
        with nogil:
            if self.H.empty() and size:
                self.differentiate()
                self.factorise()
            C = self.inverse()
            self.work.resize(size)
            for i in range(size):
                self.work[i] = self.columns.scale[self.support[i // self.parts]]
            for i in range(size):
                if not full:
                    out[i] = C[i] * self.work[i] * self.work[i]
                for j in range(size if full else 0):
                    out[i * size + j] = C[i * size + j] * self.work[i] * self.work[j]
        return result

    cdef int require_start(self) except -1:
        if self.r.empty():
            raise ValueError("a fit needs a start")
        return 0

    cdef int reposition(self) except -1 nogil:
        """Make `support` and `v` the current point, and evaluate the fit there."""
        self.intensity.resize(self.m)
        self.whitened.resize(self.m)
        self.slope.resize(self.m)
        self.u.resize(self.width * self.m)
        self.q.resize(self.width * self.m)
        self.r.resize(self.width * self.m)
        self.H.clear()
        self.columns.select(self.support.data(), self.support.size())
        return self.evaluate()

    cdef int descend(self, int steps, double goal=INFINITY) except -1 nogil:
        cdef Py_ssize_t i, size = self.v.size()
        cdef double misfit, background, shift, decrease, length, norm
        cdef bint stale = True
        cdef int step, halving
        self.move.resize(size)
        for step in range(steps if size else 0):
            checkpoint(2.0 * self.m * size * size)
            shift = self.differentiate()
            if stale:
                self.factorise()
            if self.residual <= self.rounding / 8:
                break
            if self.columns.stored:
                decrease = newton_move(&self.columns.block, self.H.data(), self.r.data(),
                                       self.columns.real, self.move.data())
            else:
                decrease = self.conjugate_gradients()
            if self.free_background:
                norm = sqrt(dot(self.slope.data(), self.slope.data(), self.m))
                decrease += (shift * norm) * (shift * norm)
                shift -= dot(self.border.data(), self.move.data(), size) / norm
            if (decrease < LEAST_STEP_GAIN * self.variance()
                    or self.misfit - MOST_TOTAL_GAIN * decrease > goal):
                break
            self.before, misfit, background, length = self.v, self.misfit, self.background, 1
            for halving in range(STEP_HALVINGS + 1):
                for i in range(size):
                    self.v[i] = self.before[i] - length * self.move[i]
                self.background = background - length * shift
                self.evaluate()
                if self.misfit < misfit:
                    break
                length /= 2
            else:
                self.v, self.background = self.before, background
                return self.evaluate()
            stale = length < 1 or self.misfit < FACTOR_REUSE_RATIO * misfit
        return 0

    cdef int evaluate(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double* u = self.u.data()
        self.columns.forward(self.v.data(), u)
        for i in range(self.m):
            u[self.width * i] += ZERO_FIELD_OFFSET
            self.intensity[i] = squared(u, i, self.width)
        self.misfit = self.noise.evaluate(self.intensity.data(), self.background, self.whitened.data(),
                                          self.slope.data())
        self.residual = self.noise.relative_residual(self.intensity.data(), self.background)
        return 0

    cdef double differentiate(self) noexcept nogil:
        """Set q, and r such that B^H r is the gradient. A free background is first projected out of
        the residuals; return the amount by which that would lower it."""
        cdef Py_ssize_t i, first, last, width = self.width
        cdef const double* slope = self.slope.data()
        cdef const double* whitened = self.whitened.data()
        cdef const double* u = self.u.data()
        cdef double* q = self.q.data()
        cdef double* r = self.r.data()
        cdef double gain, miss, shift = 0
        if self.free_background:
            shift = dot(slope, whitened, self.m) / dot(slope, slope, self.m)
        for i in range(self.m):
            gain, miss = 2 * slope[i], whitened[i] - shift * slope[i]
            first, last = width * i, width * i + width - 1
            q[first], q[last] = gain * u[first], gain * u[last]
            r[first], r[last] = miss * q[first], miss * q[last]
        return shift

    cdef int factorise(self) except -1 nogil:
        """Set H to the normal matrix's factor or, without stored columns, to 1 / its diagonal."""
        cdef Py_ssize_t at, size = self.v.size()
        cdef double norm
        cdef int code = OK
        if self.free_background:
            norm = sqrt(dot(self.slope.data(), self.slope.data(), self.m))
            self.work.resize(self.q.size())
            self.border.resize(size)
            for at in range(self.width * self.m):
                self.work[at] = self.q[at] * self.slope[at >> (self.width - 1)] / norm
            self.columns.backward(self.work.data(), self.border.data())
        self.inverted = not self.columns.stored
        if self.columns.stored:
            self.H.resize(size * size)
            code = run_interruptibly(1.0 * size * size * (self.m + size), factor_of, self)
        else:
            self.H.assign(size, 1 / self.curvature())
        if code != OK or not isfinite(self.H[0]):
            self.H.clear()
            with gil:
                raise MemoryError() if code == NO_MEMORY else NotFinite("no finite step")
        return 0

    cdef double conjugate_gradients(self) except -1 nogil:
        """Do as `newton_move`, by CG. Starting from zero, it never moves along the global phase."""
        cdef Py_ssize_t i, step, size = self.v.size()
        cdef vector[double] left, direction, image
        left.resize(size)
        image.resize(size)
        self.columns.backward(self.r.data(), left.data())
        direction = left
        self.move.assign(size, 0)
        cdef double norm = dot(left.data(), left.data(), size), length, earlier, decrease = 0
        cdef double enough = CG_TOLERANCE * CG_TOLERANCE * norm
        for step in range(NEWTON_CG_STEPS):
            if not norm > enough:
                break
            self.normal_product(direction.data(), image.data())
            length = norm / dot(direction.data(), image.data(), size)
            if not 0 < length < 1 / TINY:
                break
            for i in range(size):
                self.move[i] += length * direction[i]
                left[i] -= length * image[i]
            decrease += length * norm
            earlier, norm = norm, dot(left.data(), left.data(), size)
            for i in range(size):
                direction[i] = left[i] + norm / earlier * direction[i]
        return decrease

    cdef int normal_product(self, const double* d, double* out) except -1 nogil:
        cdef Py_ssize_t i, at, size = self.v.size()
        cdef double change
        self.work.resize(self.q.size())
        self.columns.forward(d, self.work.data())
        for i in range(self.m):
            change = dot(&self.q[self.width * i], &self.work[self.width * i], self.width)
            for at in range(self.width * i, self.width * (i + 1)):
                self.work[at] = self.q[at] * change
        self.columns.backward(self.work.data(), out)
        if self.free_background:
            change = dot(self.border.data(), d, size)
            for i in range(size):
                out[i] -= change * self.border[i]
        return 0

    cdef const double* inverse(self) except? NULL nogil:
        """Return the inverse of the normal matrix that was last factorised."""
        if not (self.inverted or self.H.empty()):
            run_interruptibly(2.0 * self.H.size() * self.v.size(), inverse_of, self)
            self.inverted = True
        return self.H.data()

    cdef double curvature(self) noexcept nogil:
        """Return the normal matrix's diagonal entry for a column that is independent of the fit."""
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.m):
            total += squared(self.q.data(), i, self.width) * self.columns.row_energy[i]
        return total / self.width + TINY

    cdef double variance(self) noexcept nogil:
        """Return the estimated variance of one whitened residual."""
        return self.misfit / max(self.noise.count - <Py_ssize_t>self.v.size(), 1)


cdef int factor_of(Newton fit) noexcept nogil:
    return linearise(&fit.columns.block, fit.q.data(), fit.v.data(), fit.columns.real,
                     <Py_ssize_t>fit.v.size() >= SINGLE_PRECISION_UNKNOWNS or fit.well_conditioned,
                     fit.border.data() if fit.free_background else NULL, fit.H.data())


cdef int inverse_of(Newton fit) noexcept nogil:
    invert(fit.H.data(), fit.v.size())
    return OK


cdef int run_interruptibly(double operations, Job job, Newton fit) except -1 nogil:
    if operations < LONG:
        return job(fit)
    with gil:
        return on_a_helper(job, fit)


cdef int on_a_helper(Job job, Newton fit) except -1:
    def work():
        cdef int code
        with nogil:
            code = job(fit)
        return code

    return interrupts.run_interruptibly(LONG, work)
