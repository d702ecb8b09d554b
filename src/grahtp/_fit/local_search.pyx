"""Many small fits in one call, in the workspace of a pursuit.

`refitted` is the compiled part of neighbours.py, and `best_subsets` that of subsets.py.
"""

from libc.math cimport INFINITY, exp, lgamma, log, sqrt
from libcpp.unordered_map cimport unordered_map
from libcpp.vector cimport vector

from grahtp._buffers cimport doubles, require, squared
from grahtp._fit.columns cimport Columns
from grahtp._fit.pursuit cimport Pursuit
from grahtp._problem.noise_model cimport NoiseModel

from contextlib import suppress
from operator import itemgetter

from grahtp import _types

cdef double TINY = _types.TINY
MOVE_STEPS = 8  # of Gauss-Newton, after a move
cdef int SUBSET_STEPS = 4, SLIDE_STEPS = 2  # and after a column is added, or exchanged
cdef double SAME_PEAK = 0.5  # the squared correlation of columns that would lead to the same fit
cdef int PARTNERS = 3, NEAREST_COLUMNS = 2  # that are tried: for a pivot, and in place of a column


def refitted(Pursuit pursuit not None, fit, starts, bint free_background, double exact,
             double unlikely, double most_rise):
    """Fit each start on its support, and return those that are at most `unlikely` nats behind `fit`.

    Each comes as its index, its estimate, its residual, its log odds by the information criterion,
    and the squared change of the whitened residuals. An exact fit is only matched by another.
    A start whose residual is higher by `most_rise` is not fitted.
    """
    cdef NoiseModel noise = fit.likelihood
    cdef Py_ssize_t i, k, size = len(fit.estimate.support), m = pursuit.m
    require(noise is not None and noise.m == m, "the readings do not go with A")
    cdef double misfit = fit.misfit, residual = fit.residual, spare = fit.spare, nats, change
    cdef double background = fit.background, goal = misfit * exp(min(4 / spare, 2) * unlikely)
    cdef vector[double] whitened, slope
    whitened.resize(m)
    slope.resize(m)
    noise.evaluate(doubles(fit.intensity, m), background, whitened.data(), slope.data())
    found = []
    for index, (support, values) in enumerate(starts):
        pursuit.start(support, values, noise, background, free_background, 0)
        k = pursuit.support.size()
        if not (k and pursuit.residual < residual + most_rise):
            continue
        try:
            pursuit.converge(MOVE_STEPS, goal if residual > exact and k <= size else INFINITY)
        except _types.NotFinite:
            continue
        nats = 0 if pursuit.residual <= exact and k <= size else -INFINITY
        if residual > exact:
            nats = -spare / 2 * log((pursuit.misfit + TINY) / (misfit + TINY))
            for i in range(min(k, size), max(k, size)):
                nats += pursuit.threshold(i) / (2 if k < size else -2)
        if nats > -unlikely and not (pursuit.nonnegative and has_both_signs(pursuit.v)):
            change = 0
            for i in range(m):
                change += (pursuit.whitened[i] - whitened[i]) ** 2
            found.append((index, pursuit.estimate(), pursuit.residual, nats, change))
    return found


cdef bint has_both_signs(vector[double]& values) noexcept:
    cdef double value, least = 0, most = 0
    for value in values:
        least, most = min(least, value), max(most, value)
    return least < 0 < most


def best_subsets(Pursuit pursuit not None, NoiseModel noise not None, double background, scores,
                 Py_ssize_t most, Py_ssize_t starts, double enough, double window,
                 Py_ssize_t count):
    """Return the `count` likeliest supports of at most `most` columns, as (evidence, estimate).

    Forward selection starts from each peak of `scores` in turn, until a fit has `enough` evidence
    or `starts` have been tried. Fits more than `window` nats behind the best are left out.
    """
    cdef _Subsets subsets = _Subsets(pursuit, noise, background)
    cdef Py_ssize_t pivot, n = pursuit.columns.n
    cdef const double* given = doubles(scores, n)
    cdef vector[double] peaks, singles
    peaks.assign(given, given + n)
    singles = peaks
    for _ in range(starts if most > 1 else 0):
        if subsets.best > enough or (pivot := subsets.take_peak(peaks)) < 0:
            break
        with suppress(_types.NotFinite):
            subsets.select_from(pivot, most, enough, window)
    for _ in range(count):
        if (pivot := take_largest(singles)) < 0 or subsets.plant(pivot) < subsets.best - window:
            break
    likely = [entry for entry in subsets.found.values() if entry[0] > subsets.best - window]
    return sorted(likely, key=itemgetter(0), reverse=True)[:count]


cdef Py_ssize_t take_largest(vector[double]& scores) noexcept:
    """Return where the largest positive score is, or -1, and set that score to 0."""
    cdef Py_ssize_t j, best = 0
    for j in range(<Py_ssize_t>scores.size()):
        best = j if scores[j] > scores[best] else best
    if not scores[best] > 0:
        return -1
    scores[best] = 0
    return best


cdef void project(double* value, const double* overlap, Py_ssize_t parts) noexcept:
    """Multiply a value by the phase of an overlap, so that another column gives a like field."""
    cdef double size = sqrt(squared(overlap, 0, parts))
    cdef double re = overlap[0] / size, im = overlap[parts - 1] / size * (parts - 1)
    cdef double first = value[0], last = value[parts - 1]
    value[parts - 1] = last * re + first * im
    value[0] = first * re - last * im


cdef class _Subsets:
    """The supports that a pursuit has fitted, each with the evidence of its best fit."""

    cdef Pursuit pursuit
    cdef dict found
    cdef double background, scatter, best
    cdef unordered_map[Py_ssize_t, vector[double]] known_overlaps

    def __cinit__(self, Pursuit pursuit, NoiseModel noise, double background):
        cdef Py_ssize_t i
        cdef double along = 0, energy = TINY, total = 0, weight
        require(noise.m == pursuit.m, "the readings do not go with A")
        require(pursuit.columns.direct, "A must be an array")
        self.pursuit, self.background, self.found, self.best = pursuit, background, {}, -INFINITY
        pursuit.noise, pursuit.free_background = noise, False
        for i in range(noise.m):
            weight = noise.root[i] * noise.root[i]
            along += weight * noise.target[i] * sqrt(pursuit.columns.row_energy[i])
            energy += weight * pursuit.columns.row_energy[i]
            total += weight * noise.target[i] * noise.target[i]
        self.scatter = max(total - along * along / energy, TINY) / noise.count

    cdef int select_from(self, Py_ssize_t pivot, Py_ssize_t most, double enough,
                         double window) except -1:
        """Pair a column with each of its likeliest partners, and add columns up to `most`."""
        cdef Pursuit pursuit = self.pursuit
        cdef Py_ssize_t column
        cdef double nats
        self.plant(pivot)
        pursuit.score_columns(0)
        cdef vector[double] partners = pursuit.scores
        cdef vector[double] alone = pursuit.v
        for _ in range(PARTNERS):
            if (column := self.take_peak(partners)) < 0:
                break
            pursuit.support.assign(1, pivot)
            pursuit.v = alone
            nats = self.add(column)
            while True:
                if nats > self.best - window:
                    nats = self.slide(nats)
                if <Py_ssize_t>pursuit.support.size() >= most:
                    break
                pursuit.score_columns(0)
                if (column := take_largest(pursuit.scores)) < 0:
                    break
                nats = self.add(column)
            if self.best > enough:
                break
        return 0

    cdef double plant(self, Py_ssize_t column) except? -1:
        """Fit one column alone, and return its evidence."""
        cdef Pursuit pursuit = self.pursuit
        pursuit.support.assign(1, column)
        pursuit.v.assign(pursuit.parts, 0)
        pursuit.v[0], pursuit.background = sqrt(1 - self.background), self.background
        return self.record(1)

    cdef double add(self, Py_ssize_t column) except? -1:
        self.pursuit.support.push_back(column)
        self.pursuit.v.resize(self.pursuit.parts * self.pursuit.support.size(), 0)
        return self.record(SUBSET_STEPS)

    cdef double slide(self, double nats) except? -1:
        """Exchange each column for those most like it, for as long as the evidence rises."""
        cdef Pursuit pursuit = self.pursuit
        cdef vector[Py_ssize_t] support = pursuit.support
        cdef vector[double] v = pursuit.v, alike
        cdef Py_ssize_t j, other, at = 0, unmoved = 0, parts = pursuit.parts
        cdef const double* overlaps
        cdef double tried
        while unmoved < <Py_ssize_t>support.size():
            overlaps, unmoved = self.overlaps(support[at]), unmoved + 1
            alike.resize(pursuit.columns.n)
            for j in range(pursuit.columns.n):
                alike[j] = squared(overlaps, j, parts) - SAME_PEAK
            for j in support:
                alike[j] = 0
            for _ in range(NEAREST_COLUMNS):
                if (other := take_largest(alike)) < 0:
                    break
                pursuit.support, pursuit.v = support, v
                pursuit.support[at] = other
                if frozenset(pursuit.support) in self.found:
                    continue
                project(&pursuit.v[parts * at], overlaps + parts * other, parts)
                if (tried := self.record(SLIDE_STEPS)) > nats:
                    support, v, nats, unmoved = pursuit.support, pursuit.v, tried, 0
                    break
            at = (at + 1) % support.size()
        pursuit.support, pursuit.v = support, v
        pursuit.reposition()
        return nats

    cdef Py_ssize_t take_peak(self, vector[double]& scores) except -2:
        """Do as `take_largest`, and zero the scores of the columns that are like that one."""
        cdef Py_ssize_t j, peak = take_largest(scores)
        cdef const double* overlaps = self.overlaps(peak) if peak >= 0 else NULL
        for j in range(self.pursuit.columns.n if overlaps else 0):
            scores[j] *= squared(overlaps, j, self.pursuit.parts) < SAME_PEAK
        return peak

    cdef const double* overlaps(self, Py_ssize_t column) except NULL:
        """Return the correlation of each column with this one."""
        cdef Columns columns = self.pursuit.columns
        cdef vector[double]* known = &self.known_overlaps[column]
        cdef vector[double] entries
        cdef Py_ssize_t i
        if known.empty():
            known.resize(columns.parts * columns.n)
            entries.resize(columns.stride)
            columns.read(&column, 1, entries.data())
            for i in range(columns.width * columns.m):
                entries[i] *= columns.scale[column] / columns.m
                entries[i] /= columns.row_energy[i >> (columns.width - 1)] + TINY
            columns.correlate(entries.data(), 0, known.data())
        return known.data()

    cdef double record(self, int steps) except? -1:
        """Fit the pursuit's support, keep that, and return its evidence as in evidence.py."""
        cdef Pursuit pursuit = self.pursuit
        pursuit.reposition()
        pursuit.descend(steps)
        cdef double k = pursuit.support.size(), n = pursuit.columns.n, m = pursuit.noise.count
        cdef double unknowns = pursuit.parts * (k - 1) + 1, spare = max(m - unknowns, 1)
        cdef double nats = -spare / 2 * log(pursuit.misfit / spare / self.scatter + TINY)
        nats -= lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1) + unknowns / 2 * log(m / unknowns)
        key = frozenset(pursuit.support)
        if key not in self.found or nats > self.found[key][0]:
            self.found[key] = nats, pursuit.estimate()
        self.best = max(self.best, nats)
        return nats
