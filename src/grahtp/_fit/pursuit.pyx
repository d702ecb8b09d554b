"""Stepwise regression: GraHTP with no step size and no fixed sparsity, under any noise model.

A round adds the columns with the largest gradient, fits by Gauss-Newton, drops the entries that
are not significant and fits again. It is accepted if it lowers the information criterion

    count log(misfit) + thresholds[0] + ... + thresholds[k - 1]

Scores and thresholds are falls in the misfit, in noise variances, so they are chi-squared values.
"""

from libc.math cimport fabs, log, sqrt

from grahtp._buffers cimport doubles, filled, radial_variance, squared
from grahtp._core cimport Matrix, OK, block, field, largest
from grahtp._internal cimport checkpoint
from grahtp._fit.columns cimport Columns
from grahtp._fit.newton cimport Newton

import numpy as np

from grahtp import _types

cdef double TINY = _types.TINY
cdef int TRIAL_STEPS = 3, REFIT_STEPS = 6  # of Gauss-Newton: before pruning, and after it
cdef int MOST_PRUNINGS = 4  # in a row, each with its refit
cdef double UNDO_PRUNING_RATIO = 2  # the misfit after a pruning, over the expected one
# A score assumes a column uncorrelated with those of the fit. Others are underrated, so a few are
# always tried: one for every READINGS_PER_TRY readings, within these bounds.
cdef Py_ssize_t READINGS_PER_TRY = 40, FEWEST_TRIES = 2, MOST_TRIES = 8
# Columns above this share of the threshold are all tried, up to doubling the support.
cdef double LIKELY_SCORE_SHARE = 0.8
# A round is the last if it gains less than Akaike's criterion asks of one entry, plus a little for
# each entry that the fit has.
cdef double LEAST_GAIN = 2, LEAST_GAIN_EACH = 0.04

# Near the solution, with rows of equal energy and incoherent columns, scores are reliable. Then
# columns far below the threshold need no trial, and the scores change only if the misfit does.
cdef double RELIABLE_SCORE_RESIDUAL = 0.4, RELIABLE_SCORE_OVERSAMPLING = 8
cdef double POSSIBLE_SCORE_SHARE = 0.65, UNCHANGED_MISFIT_RATIO = 0.8
cdef double COHERENT = _types.COHERENT_SQUARED_CORRELATION
# An approximate product skips the rows with less than this share of the mean energy. Half of the
# rows are left, which hold over 90% of the energy.
cdef double SKIPPED_ROW_ENERGY = 0.4
# For a random matrix a sixth of the rows can shortlist columns, which are then scored on all rows.
cdef double SHORTLIST_ROW_ENERGY = 1.8
cdef Py_ssize_t SHORTLIST_SIZE = 24


cdef class Pursuit(Newton):
    """A stepwise regression. `even` means that the rows of A have equal energy, and `random` that A
    is also large, with incoherent columns."""

    def __cinit__(self, Columns columns, double rounding, double tol, bint nonnegative, bint even,
                  bint random):
        self.tol, self.nonnegative, self.even = tol, nonnegative, even
        self.random = random and columns.n >= SHORTLIST_SIZE
        self.thresholds.assign(1, 0)
        self.well_conditioned = random

    def set_thresholds(self, thresholds):
        """Require a score of thresholds[k] for entry k. The last applies to all later entries."""
        cdef const double* given = doubles(thresholds, max(len(thresholds), 1))
        self.thresholds.assign(given, given + <Py_ssize_t>len(thresholds))

    def trim(self, Py_ssize_t most):
        """Drop the insignificant entries, and then the weakest until at most `most` remain."""
        self.require_start()
        with nogil:
            self.prune_and_refit(most)

    def advance(self, Py_ssize_t most):
        """Run a round and return whether it was accepted. `finished` says whether to stop."""
        cdef bint stands
        self.require_start()
        with nogil:
            stands = self.round(most)
        return stands

    def column_scores(self):
        """Return each column's predicted fall in the misfit, for either sign; 0 on the support."""
        cdef double unit
        self.require_start()
        with nogil:
            self.differentiate()
            unit = 1 / (self.curvature() * self.variance() + TINY)
            self.correlate(0)
        return self.squared_scores(unit)

    def resemblances(self):
        """Return the squared correlation of each column with the sum of those in the fit."""
        self.require_start()
        with nogil:
            self.correlate_with_support(False)
        return self.squared_scores(1)

    def column_statistics(self):
        """Return the largest resemblance, the correlations' variance, and the columns' kurtosis."""
        self.require_start()
        with nogil:
            self.compare_columns()
        return self.alike, self.crowding, self.columns.kurtosis()

    cdef object squared_scores(self, double unit):
        cdef Py_ssize_t j
        for j in range(self.columns.n):
            self.scores[j] = unit * squared(self.scores.data(), j, self.parts)
        return filled(np.empty(self.columns.n), self.scores.data())

    cdef int round(self, Py_ssize_t most) except -1 nogil:
        cdef Py_ssize_t k = self.support.size()
        cdef double misfit = self.misfit, background = self.background, gain = self.criterion()
        self.finished = True
        if not k or self.residual <= self.tol:
            return False
        cdef bint believable = self.scores_are_believable()
        if not self.choose(believable):
            return False
        self.saved_support, self.saved_values = self.support, self.v
        self.support.insert(self.support.end(), self.new.begin(), self.new.end())
        self.v.resize(self.parts * self.support.size(), 0)
        self.reposition()
        self.descend(TRIAL_STEPS)
        cdef bint pruned = self.prune(most)
        if self.support != self.saved_support:
            if pruned:
                self.reposition()
            self.descend(REFIT_STEPS)
            self.prune_and_refit(most)
            gain -= self.criterion()
            if gain > 0:
                self.finished = gain < LEAST_GAIN + LEAST_GAIN_EACH * self.support.size() or (
                    believable and self.misfit > UNCHANGED_MISFIT_RATIO * misfit
                    and <Py_ssize_t>self.new.size() < self.tries())
                return True
        self.support, self.v, self.background = self.saved_support, self.saved_values, background
        self.reposition()
        return False

    cdef double criterion(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = self.noise.count * log(self.honest_misfit())
        for k in range(<Py_ssize_t>self.support.size()):
            total += self.threshold(k)
        return total

    cdef double threshold(self, Py_ssize_t k) noexcept nogil:
        return self.thresholds[min(k, <Py_ssize_t>self.thresholds.size() - 1)]

    cdef double honest_misfit(self) noexcept nogil:
        """Return the misfit, floored at the rounding error so that this is never significant."""
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.m):
            total += (self.slope[i] * self.intensity[i]) * (self.slope[i] * self.intensity[i])
        return max(self.misfit, self.rounding * self.rounding * total + TINY)

    # ---- Which columns to add ----

    cdef Py_ssize_t tries(self) noexcept nogil:
        return min(max(self.m // READINGS_PER_TRY, FEWEST_TRIES), MOST_TRIES)

    cdef int score_columns(self, double least) except -1 nogil:
        cdef Py_ssize_t j, n = self.columns.n
        cdef double sign = self.orientation()
        self.differentiate()
        cdef double unit = 1 / (self.curvature() * self.variance() + TINY)
        self.correlate(least)
        cdef double* scores = self.scores.data()
        for j in range(n):
            scores[j] = 0 if sign * scores[j] > 0 else unit * squared(scores, j, self.parts)
        self.scores.resize(n)
        return 0

    cdef int correlate(self, double least) except -1 nogil:
        """Set scores = A^H r, but 0 on the support."""
        cdef Py_ssize_t j
        self.scores.resize(self.parts * self.columns.n)
        self.columns.correlate(self.r.data(), least, self.scores.data())
        for j in self.support:
            self.scores[self.parts * j] = self.scores[self.parts * (j + 1) - 1] = 0
        return 0

    cdef int correlate_with_support(self, bint roughly) except -1 nogil:
        cdef Py_ssize_t i, j
        self.work.assign(self.v.size(), 0)
        for j in range(<Py_ssize_t>self.support.size()):
            self.work[self.parts * j] = 1.0 / self.m
        self.columns.forward(self.work.data(), self.r.data())
        for i in range(self.width * self.m):
            self.r[i] /= self.columns.row_energy[i >> (self.width - 1)] + TINY
        return self.correlate(SKIPPED_ROW_ENERGY * roughly)

    cdef int compare_columns(self) except -1 nogil:
        cdef Py_ssize_t j, others = max(self.columns.n - <Py_ssize_t>self.support.size(), 1)
        cdef double resemblance, alike = 0, total = 0, first = 0, last = 0
        if self.random or self.compared == self.support:
            return 0
        self.correlate_with_support(self.even)
        for j in range(self.columns.n):
            resemblance = squared(self.scores.data(), j, self.parts)
            alike, total = max(alike, resemblance), total + resemblance
            first += self.scores[self.parts * j]
            last += self.scores[self.parts * j + self.parts - 1]
        self.compared, self.alike = self.support, alike
        self.crowding = (total - (first * first + (self.parts - 1) * last * last) / others) / others
        return 0

    cdef int scores_are_believable(self) except -1 nogil:
        cdef bint crowded = self.v.size() * RELIABLE_SCORE_OVERSAMPLING >= self.noise.count
        if crowded or not self.even or self.residual >= RELIABLE_SCORE_RESIDUAL:
            return False
        self.compare_columns()
        return self.alike <= COHERENT

    cdef int choose(self, bint believable) except -1 nogil:
        """Fill `new` with the columns to try, and return whether there are any."""
        cdef Py_ssize_t k = self.support.size(), likely = 0, possible = 0, nonzero = 0
        cdef double score, threshold = self.threshold(k)
        cdef bint screened = believable and self.random and self.columns.direct
        self.score_columns(SHORTLIST_ROW_ENERGY if screened
                           else SKIPPED_ROW_ENERGY * (believable or self.random))
        screened = screened and self.rescore(threshold)
        for score in self.scores:
            likely += score > LIKELY_SCORE_SHARE * threshold
            possible += score > (
                LIKELY_SCORE_SHARE if screened else POSSIBLE_SCORE_SHARE) * threshold
            nonzero += score > 0
        cdef Py_ssize_t few = min(possible, self.tries()) if believable else self.tries()
        cdef Py_ssize_t room = (self.noise.count - <Py_ssize_t>self.v.size()) // (2 * self.parts)
        cdef Py_ssize_t count = min(max(min(likely, k), few), room, nonzero)
        if count < 1:
            return False
        self.new.resize(count)
        return largest(self.scores.data(), self.scores.size(), count, self.new.data()) == OK

    cdef int rescore(self, double threshold) except -1 nogil:
        """Score the shortlist on all rows and zero the other scores, unless all of it passes the
        threshold already. Return whether the scores were replaced."""
        cdef Py_ssize_t j, at
        cdef double sign = self.orientation()
        self.new.resize(SHORTLIST_SIZE)
        if largest(self.scores.data(), self.scores.size(), SHORTLIST_SIZE, self.new.data()) != OK:
            return False
        for j in self.new:
            if self.scores[j] < threshold:
                break
        else:
            return False
        self.differentiate()
        cdef double unit = 1 / (self.curvature() * self.variance() + TINY)
        self.work.resize(self.parts * SHORTLIST_SIZE)
        if not self.columns.correlate_few(self.r.data(), self.new.data(), SHORTLIST_SIZE,
                                          self.work.data()):
            return False
        for at in range(SHORTLIST_SIZE):
            self.work[at] = squared(self.work.data(), at, self.parts) * (
                sign * self.work[at] <= 0 and self.scores[self.new[at]] > 0)
        self.scores.assign(self.columns.n, 0)
        for at in range(SHORTLIST_SIZE):
            self.scores[self.new[at]] = unit * self.work[at]
        return True

    cdef double orientation(self) noexcept nogil:
        """Return 1 or -1 as v or -v is the nonnegative one, or 0 without that constraint."""
        cdef double value, total = 0
        for value in self.v:
            total += value * fabs(value)
        return 0 if not self.nonnegative else -1 if total < 0 else 1

    # ---- Which entries to drop ----

    cdef int prune_and_refit(self, Py_ssize_t most) except -1 nogil:
        """Prune and refit. Undo it if the misfit jumps, as it can at a singular Jacobian."""
        cdef Py_ssize_t turn, k
        cdef double misfit, background, expected
        for turn in range(MOST_PRUNINGS):
            self.unpruned_support, self.unpruned_values = self.support, self.v
            k, misfit, background = self.support.size(), self.misfit, self.background
            if not self.prune(most):
                break
            self.reposition()
            self.descend(REFIT_STEPS)
            expected = (k - self.support.size()) * self.threshold(0) / self.noise.count
            if k <= most and self.residual > self.tol and not self.nonnegative and (
                    self.misfit > misfit * (UNDO_PRUNING_RATIO + UNDO_PRUNING_RATIO * expected)):
                self.support, self.v = self.unpruned_support, self.unpruned_values
                self.background = background
                return self.reposition()
        return 0

    cdef int prune(self, Py_ssize_t most) except -1 nogil:
        """Do backward elimination on the linearised fit. Return whether anything was dropped.

        One of two correlated columns looks weak only while the other is there, so they are dropped
        one at a time. Each drop is a step of a pivoted Cholesky factorisation of the covariance.
        """
        cdef Py_ssize_t j, weakest, part, k = self.support.size(), left = k, size = self.v.size()
        cdef double strength, least, sign = self.orientation(), misfit = self.honest_misfit()
        if k < 2:
            return False
        if self.H.empty():
            self.differentiate()
            self.factorise()
        self.read_blocks()
        self.eliminated.clear()
        self.dropped.assign(k, False)
        while left > 1:
            least, weakest = 1 / TINY, -1
            for j in range(k):
                if not self.dropped[j]:
                    strength = self.strength(j)
                    strength = -strength - 1 if sign * self.v[j] < 0 else strength
                    if weakest < 0 or strength < least:
                        least, weakest = strength, j
            least *= max(self.noise.count - self.parts * left, 1) / misfit
            if left <= most and least >= self.threshold(left):
                break
            for part in range(self.parts if self.columns.stored else 0):
                misfit += self.eliminate(self.parts * weakest + part)
            self.dropped[weakest] = True
            left -= 1
        for j in range(left):  # holes are filled from the end, so that few columns move
            if self.dropped[j]:
                k -= 1
                while self.dropped[k]:
                    k -= 1
                self.support[j] = self.support[k]
                for part in range(self.parts):
                    self.v[self.parts * j + part] = self.v[self.parts * k + part]
        self.support.resize(left)
        self.v.resize(self.parts * left)
        return self.parts * left < size

    cdef int read_blocks(self) except -1 nogil:
        """Fill `blocks` with each real unknown's variance and its covariance with the next."""
        cdef Py_ssize_t i, size = self.v.size()
        cdef const double* C = self.inverse()
        self.blocks.assign(2 * size, 0)
        for i in range(size):
            self.blocks[i] = C[i * (size + 1)] if self.columns.stored else C[i]
            if self.columns.stored and i + 1 < size:
                self.blocks[size + i] = C[i * (size + 1) + 1]
        return 0

    cdef double strength(self, Py_ssize_t j) noexcept nogil:
        """Return |v[j]|^2 over the variance of |v[j]|."""
        cdef const double* v = &self.v[self.parts * j]
        cdef const double* C = &self.blocks[self.parts * j]
        cdef double variance = C[0]
        if self.parts == 2:
            variance = radial_variance(v, C[0], C[self.v.size()], C[1])
        return squared(v, 0, self.parts) / (fabs(variance) + TINY)

    cdef double eliminate(self, Py_ssize_t at) except -1 nogil:
        """Fix one real unknown at zero and update the others. Return the rise in the misfit."""
        cdef Py_ssize_t i, size = self.v.size(), done = self.eliminated.size() // size
        checkpoint(100.0 * size * done)
        self.eliminated.resize((done + 1) * size)
        self.work.resize(done)
        cdef double* column = &self.eliminated[done * size]
        cdef Matrix earlier = block(self.eliminated.data(), size, done, size, False)
        for i in range(done):
            self.work[i] = self.eliminated[i * size + at]
        field(&earlier, self.work.data(), True, column)
        cdef const double* C = self.inverse() + at * size
        cdef double pivot = sqrt(fabs(C[at] - column[at]) + TINY), value = self.v[at] / pivot
        for i in range(size):
            column[i] = (C[i] - column[i]) / pivot
            self.v[i] -= value * column[i]
            self.blocks[i] -= column[i] * column[i]
        for i in range(size - 1):
            self.blocks[size + i] -= column[i] * column[i + 1]
        return value * value
