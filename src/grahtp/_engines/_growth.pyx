"""The compiled part of growth.py, which describes the method.

It works in the units of an `EquilibratedMatrix`, where the readings have mean 1. The inverse of B^H
B is updated as each column is added or dropped, and no factorisation is repeated.
"""

cimport cython
from libc.math cimport INFINITY, log, sqrt
from libcpp.pair cimport pair
from libcpp.queue cimport priority_queue
from libcpp.unordered_set cimport unordered_set
from libcpp.vector cimport vector

from grahtp._buffers cimport doubles, indices_below, squared
from grahtp._core cimport OK, largest
from grahtp._internal cimport as_estimate, planes_adjoint, planes_field, rice_residual
from grahtp._engines._even cimport Column, EquilibratedMatrix

# Tuned on the cases of bench/instruments.py, with other random seeds than it reports.
cdef double SEED_ENERGY = 0.3
cdef double MOST_MISSING_ENERGY = 0.7  # if more is taken for noise, the values shrink to zero
cdef Py_ssize_t PARTNERS_PER_PIVOT = 3  # seeds that each pivot column (anchor) forms
cdef Py_ssize_t FEWEST_NEW_COLUMNS = 2, MOST_GROWTH_ROUNDS = 40
cdef Py_ssize_t EARLY_STOP_ENTRIES = 24  # from here, a correct support makes a new column stand out
# A round may double the support with columns that have this share of the largest score by chance.
cdef double SIGNIFICANT_SCORE = 0.8
cdef int GROWTH_EM_STEPS = 3
# Half of a complex field's move only rotates its phase, so the step for B^H B is too short.
cdef double OVERRELAXATION = 1.5
cdef double GROWTH_STALL_RATIO = 0.95  # a round that leaves more of the misfit is the last
GOOD_MISFIT = 0.25  # as a share of the amplitudes' variance
cdef double C_GOOD_MISFIT = GOOD_MISFIT
cdef double GROWTH_STOP_MISFIT = 1e-4  # from here, double precision should take over
cdef double LEAST_INDEPENDENT_SHARE = 1e-3  # of a column, outside the span of the others
cdef Py_ssize_t FEWEST_PRODUCT_ROWS = 128, PRODUCT_ROWS_PER_UNKNOWN = 4, PRODUCT_ROW_DIVISOR = 12
cdef double LEAST_MARGINAL_SCATTER = 0.3  # over their standard error; less is uninformative


def most_held(Py_ssize_t size):
    """Return the most columns that are held at once while a support grows to `size`."""
    return size + size // 2 + 2 * FEWEST_NEW_COLUMNS + 4


@cython.final
cdef class Growth:
    """With `orthogonal`, the columns of a support are taken to be so, and B^H B to be diagonal."""

    cdef EquilibratedMatrix A
    cdef Py_ssize_t size, most, parts, significant
    cdef bint real, is_complex, orthogonal
    cdef double unit, scatter, variance, chance
    cdef vector[float] amplitude, weight, r
    cdef vector[double] diagonal, scores, v, g, d, inverse_re, inverse_im
    cdef vector[Py_ssize_t] support, new
    cdef vector[Column] columns, fetched
    cdef priority_queue[pair[double, Py_ssize_t]] anchors, seeds
    cdef unordered_set[Py_ssize_t] proposed
    cdef readonly bint flat
    cdef readonly double misfit  # the amplitudes' mean squared error, over their variance

    def __cinit__(self, EquilibratedMatrix A not None, y, Py_ssize_t size, bint one_modulus,
                  bint orthogonal):
        if not 0 < size <= A.n or <Py_ssize_t>A.held.size() < min(most_held(size), A.n + 1):
            raise ValueError("the matrix cannot hold the columns of such a growth")
        self.A, self.size, self.most = A, size, most_held(size)
        self.real, self.parts, self.is_complex = A.real, A.parts, A.width == 2
        self.orthogonal = orthogonal
        self.r.resize(A.size)
        self.scores.resize(A.parts * A.n)
        self.diagonal.resize(A.n + 1)
        self.g.resize(2 * self.most)
        self.d.resize(2 * self.most)
        self.fetched.resize(self.most)
        self.inverse_re.resize(self.most * self.most)
        self.inverse_im.resize(0 if self.real else self.most * self.most)
        cdef const double* readings = doubles(y, A.m)
        cdef Py_ssize_t j
        with nogil:
            self.weigh(readings)
            # With a mean, the marginals would mostly show the sign of each entry.
            self.flat = (one_modulus or A.has_mean
                         or self.find_marginals() < LEAST_MARGINAL_SCATTER * self.chance)
            for j in range(A.n):
                self.anchors.push(pair[double, Py_ssize_t](self.diagonal[j], j))
            if A.has_mean:
                self.anchors.push(pair[double, Py_ssize_t](INFINITY, A.n))

    # ---- Seeds: pairs of columns, by the leading eigenvalue of their 2 x 2 block of Y ----

    def propose(self, pairs):
        """Queue the rows of `pairs` as seeds."""
        cdef Py_ssize_t at, count = len(pairs)
        cdef const Py_ssize_t* given = indices_below(pairs, 2 * count, self.A.n)
        with nogil:
            for at in range(count):
                self.queue(given[2 * at], given[2 * at + 1])

    def seek(self, Py_ssize_t anchors, double work=INFINITY):
        """Queue the next `anchors` pivot columns, largest marginal first, with their likeliest
        partners. Each costs one product; stop early after `work` operations."""
        work += self.A.work
        with nogil:
            while anchors > 0 and self.A.work < work and self.queue_next_anchor():
                anchors -= 1

    def is_spent(self):
        return self.seeds.empty() and self.anchors.empty()

    def next_score(self):
        """Return the next seed's score t, whose p-value is about exp(-t); -1 if there is none."""
        if self.seeds.empty():
            return -1.0
        cdef double strength = max(self.seeds.top().first, 0) / self.chance
        return strength * strength / (2 if self.A.real_entries else 1)

    cdef int weigh(self, const double* y) except -1 nogil:
        """Compute the amplitudes, and weights w with which Y = A^H diag(w) A is about x x^H."""
        cdef Py_ssize_t i, m = self.A.m, count = self.A.count
        cdef const double* row = self.A.row_scale.data()
        cdef double intensity, mean = 0, lift = 1e-100, energy = 0, shift = 0
        self.amplitude.resize(self.A.length)
        self.weight.resize(self.A.length)
        self.unit = 1e-100
        for i in range(m):
            self.unit += max(y[i], 0) * row[i] * row[i] / count
        for i in range(m):
            intensity = max(y[i], 0) * row[i] * row[i] / self.unit
            self.amplitude[i] = sqrt(intensity)
            self.weight[i] = (row[i] > 0) * (intensity - 1) / (intensity + 1)
            mean, shift = mean + self.amplitude[i], shift + self.weight[i]
            lift += self.weight[i] * (intensity - 1)
        for i in range(m):
            self.weight[i] = (self.weight[i] - (row[i] > 0) * shift / count) / lift
            energy += self.weight[i] * self.weight[i]
        self.scatter, self.chance = max(count - mean * mean / count, 1e-6), sqrt(energy) + 1e-100
        return 0

    cdef double find_marginals(self) except -1 nogil:
        """Store the centred marginals in `diagonal`, and return their standard deviation."""
        cdef Py_ssize_t j, n = self.A.n
        cdef double mean = 0, energy = 0
        self.A.marginals(self.weight.data(), 2 * self.rows_to_read(), self.diagonal.data())
        for j in range(n):
            mean += self.diagonal[j] / n
        for j in range(n):
            self.diagonal[j] -= mean
            energy += self.diagonal[j] * self.diagonal[j]
        return sqrt(energy / n)

    cdef void weighted(self, Column column) noexcept nogil:
        """Set r = w * column."""
        cdef Py_ssize_t i, part, length = self.A.length
        cdef float* r = self.r.data()
        cdef const float* weight = self.weight.data()
        for part in range(self.A.width):
            for i in range(length):
                r[part * length + i] = weight[i] * column[part * length + i]

    cdef int queue_next_anchor(self) except -1 nogil:
        """Queue the next pivot column with its likeliest partners. Return False if none is left."""
        if self.anchors.empty():
            return False
        cdef Py_ssize_t j, n = self.A.n, anchor = self.anchors.top().second
        self.anchors.pop()
        cdef double* scores = self.scores.data()
        cdef double gap
        self.A.hold(&anchor, 1, self.fetched.data())
        self.weighted(self.fetched[0])
        self.A.release(anchor)
        self.A.correlate(self.r.data(), 2 * self.rows_to_read(), scores)
        for j in range(n):
            gap = (self.diagonal[j] - self.diagonal[anchor]) / 2
            scores[j] = gap + sqrt(gap * gap + squared(scores, j, self.parts))
        if anchor < n:
            scores[anchor] = -1
        self.choose(PARTNERS_PER_PIVOT - (self.flat and anchor < n))
        for j in self.new:
            self.queue(anchor, j)
        return True

    cdef int queue(self, Py_ssize_t first, Py_ssize_t second) except -1 nogil:
        cdef Py_ssize_t key = min(first, second) * (self.A.n + 1) + max(first, second)
        cdef double[4] vector_
        if first != second and self.proposed.insert(key).second:
            self.seeds.push(pair[double, Py_ssize_t](self.lead(key, vector_), key))
        return 0

    cdef double lead(self, Py_ssize_t key, double* out) except? -1 nogil:
        """Return a pair's leading eigenvalue, from all rows. Put its complex vector in `out`."""
        cdef Py_ssize_t j
        cdef Py_ssize_t[2] both
        cdef double[8] Y
        both[0], both[1] = key // (self.A.n + 1), key % (self.A.n + 1)
        self.A.hold(both, 2, self.fetched.data())
        for j in range(2):
            self.weighted(self.fetched[j])
            planes_adjoint(self.fetched.data(), 2, self.A.length, self.is_complex, self.r.data(),
                           self.real, Y + 4 * j)
            self.A.release(both[j])
        cdef double first = Y[0], second = Y[4 + self.parts]
        cdef double re = Y[4], im = 0 if self.real else Y[5]
        cdef double gap = (first - second) / 2, root = sqrt(gap * gap + re * re + im * im) + 1e-100
        cdef double norm = sqrt(SEED_ENERGY / ((root - gap) ** 2 + re * re + im * im + 1e-100))
        out[0], out[1], out[2], out[3] = re * norm, im * norm, (root - gap) * norm, 0
        return second + gap + root if root < INFINITY else 0

    # ---- From a seed to a support ----

    def grow(self):
        """Grow the next seed until it stops improving. Return False if no seed is left."""
        while self.seeds.empty():
            if not self.queue_next_anchor():
                return False
        cdef Py_ssize_t key = self.seeds.top().second
        self.seeds.pop()
        with nogil:
            self.plant(key)
            self.pursue()
        return True

    def estimate(self):
        """Return the current estimate, in the units of the original array and of y."""
        cdef Py_ssize_t j, first = self.A.has_mean, k = self.support.size() - first
        for j in range(self.parts * k):
            self.d[j] = (self.v[self.parts * first + j] * sqrt(self.unit)
                         * self.A.scale[self.support[first + j // self.parts]])
        return as_estimate(self.support.data() + first, self.d.data(), max(k, 0), self.real)

    cdef int plant(self, Py_ssize_t key) except -1 nogil:
        cdef Py_ssize_t j, at, part, n = self.A.n
        cdef double[4] values
        for j in self.support:
            self.A.release(j)
        self.support.clear()
        self.columns.clear()
        self.v.clear()
        self.new.clear()
        self.lead(key, values)
        if self.A.real_entries and not self.real:  # or the values would stay real for ever
            values[3] = values[2] * sqrt(0.5)
            values[2] = values[3]
        if self.A.has_mean:
            self.new.push_back(n)
        self.new.push_back(key // (n + 1))
        if key % (n + 1) < n:
            self.new.push_back(key % (n + 1))
        self.add_new()
        for at in range(<Py_ssize_t>self.support.size()):
            for j in range(2):
                for part in range(self.parts):
                    if self.support[at] == (key % (n + 1) if j else key // (n + 1)):
                        self.v[self.parts * at + part] = values[2 * j + part]
        self.variance = (1 - SEED_ENERGY) / self.A.width
        return 0

    cdef int pursue(self) except -1 nogil:
        cdef Py_ssize_t turn, j, k, size = self.size + self.A.has_mean
        cdef double least = INFINITY, by_chance = 2.5 / self.parts * log(self.A.n)
        self.fit(GROWTH_EM_STEPS)
        for turn in range(MOST_GROWTH_ROUNDS):
            self.evaluate()
            k = self.support.size()
            if not GROWTH_STOP_MISFIT < self.misfit < GROWTH_STALL_RATIO * least:
                break
            # A wrong seed improves as fast as a right one at first, so only a good fit stops early.
            least = self.misfit if k > size or self.misfit < C_GOOD_MISFIT else INFINITY
            self.A.correlate(self.r.data(), self.rows_to_read(), self.scores.data())
            if (self.square_scores() < by_chance and k >= EARLY_STOP_ENTRIES
                    and self.misfit > C_GOOD_MISFIT):
                return 0
            for j in self.support:
                if j < self.A.n:
                    self.scores[j] = -1
            self.choose(max(k // 2, FEWEST_NEW_COLUMNS, min(self.significant, k, self.most - 1 - k)))
            self.add_new()
            if <Py_ssize_t>self.support.size() == k:
                break
            self.fit(GROWTH_EM_STEPS)
            if <Py_ssize_t>self.support.size() > size + 1:
                self.drop_to(size + 1)
                self.fit(GROWTH_EM_STEPS)
        self.drop_to(size)
        self.fit(1)
        self.evaluate()
        return 0

    cdef double square_scores(self) noexcept nogil:
        """Replace the scores by their squared moduli, and return the largest over their mean."""
        cdef Py_ssize_t j
        cdef double* scores = self.scores.data()
        cdef double most = 0, total = 1e-100
        for j in range(self.A.n):
            scores[j] = squared(scores, j, self.parts)
            most, total = max(most, scores[j]), total + scores[j]
        cdef double bar = total / self.A.n * SIGNIFICANT_SCORE * 2 * log(self.A.n) / self.parts
        self.significant = 0
        for j in range(self.A.n):
            self.significant += scores[j] > bar
        return most * self.A.n / total

    cdef Py_ssize_t rows_to_read(self) noexcept nogil:
        cdef Py_ssize_t unknowns = self.parts * self.size
        return max(FEWEST_PRODUCT_ROWS, self.A.count // PRODUCT_ROW_DIVISOR,
                   PRODUCT_ROWS_PER_UNKNOWN * unknowns)

    cdef int choose(self, Py_ssize_t count) except -1 nogil:
        """Fill `new` with the `count` columns of largest score, leaving out negative scores."""
        cdef Py_ssize_t j, kept = 0
        self.new.resize(min(count, self.A.n))
        if largest(self.scores.data(), self.A.n, self.new.size(), self.new.data()) == OK:
            for j in self.new:
                self.new[kept] = j
                kept += self.scores[j] >= 0
        self.new.resize(kept)
        return 0

    # ---- The values: expectation maximisation, with the rest of the signal taken as noise ----

    cdef void evaluate(self) noexcept nogil:
        """Set r = E[A x | y] - B v, and update the misfit and the variance of the missing part."""
        cdef Py_ssize_t k = self.support.size()
        planes_field(self.columns.data(), k, self.A.length, self.is_complex, self.v.data(),
                     self.real, self.r.data())
        cdef double misfit = rice_residual(self.r.data(), self.amplitude.data(), self.variance,
                                           self.A.length, self.is_complex)
        self.misfit = misfit / self.scatter
        self.variance = min(max(misfit / self.A.count, 1e-6), MOST_MISSING_ENERGY / self.A.width)
        self.A.work += (8.0 * self.parts * k + 20) * self.A.size + 1e4

    cdef void fit(self, int steps) noexcept nogil:
        cdef Py_ssize_t step, j, k = self.support.size()
        for step in range(steps):
            self.evaluate()
            self.solve(self.r.data(), k)
            for j in range(self.parts * k):
                self.v[j] += self.d[j] * (OVERRELAXATION if self.is_complex else 1)

    cdef void solve(self, const float* r, Py_ssize_t k) noexcept nogil:
        """Set g = B^H r on all columns, and d = (B^H B)^-1 g on the first k."""
        cdef Py_ssize_t i, j
        cdef double* g = self.g.data()
        cdef double* d = self.d.data()
        cdef const double* re
        cdef const double* im
        planes_adjoint(self.columns.data(), self.columns.size(), self.A.length, self.is_complex, r,
                       self.real, g)
        for i in range(self.parts * k):
            d[i] = 0
        for j in range(k):
            re = &self.inverse_re[j * self.most]
            if self.real:
                for i in range(k):
                    d[i] += re[i] * g[j]
                continue
            im = &self.inverse_im[j * self.most]
            for i in range(k):
                d[2 * i] += re[i] * g[2 * j] - im[i] * g[2 * j + 1]
                d[2 * i + 1] += re[i] * g[2 * j + 1] + im[i] * g[2 * j]

    # ---- Adding and dropping columns ----

    cdef int add_new(self) except -1 nogil:
        cdef Py_ssize_t at, j, k
        cdef double energy, outside
        self.A.hold(self.new.data(), self.new.size(), self.fetched.data())
        for at in range(<Py_ssize_t>self.new.size()):
            k = self.support.size()
            self.columns.push_back(self.fetched[at])
            if self.orthogonal:
                planes_adjoint(&self.fetched[at], 1, self.A.length, self.is_complex,
                               self.fetched[at], self.real, &self.g[self.parts * k])
                for j in range(self.parts * k):
                    self.d[j] = 0
            else:
                self.solve(self.fetched[at], k)
            energy = outside = self.g[self.parts * k]
            for j in range(self.parts * k):
                outside -= self.g[j] * self.d[j]
            if not outside > LEAST_INDEPENDENT_SHARE * energy:
                self.columns.pop_back()
                self.A.release(self.new[at])
                continue
            self.d[self.parts * k], self.d[self.parts * k + 1] = -1, 0
            self.clear_line(k)
            self.add_outer(k + 1, 1 / outside)
            self.support.push_back(self.new[at])
            self.v.resize(self.parts * (k + 1), 0)
            self.A.work += 4.0 * self.parts * k * (self.A.size + 10 * k) * (not self.orthogonal)
        return 0

    cdef void drop_to(self, Py_ssize_t size) noexcept nogil:
        """Shrink the support to `size` by backward elimination. The column of ones stays."""
        cdef Py_ssize_t j, weakest, k = self.support.size(), step = self.most + 1
        cdef double strength, least, pivot, re, im
        while k > size:
            least, weakest = INFINITY, k - 1
            for j in range(self.A.has_mean, k):
                strength = squared(self.v.data(), j, self.parts) / self.inverse_re[j * step]
                if strength < least:
                    least, weakest = strength, j
            pivot = self.inverse_re[weakest * step]
            re = self.v[self.parts * weakest] / pivot
            im = self.v[self.parts * (weakest + 1) - 1] / pivot
            for j in range(k):
                self.d[self.parts * j] = self.inverse_re[weakest * self.most + j]
                self.v[self.parts * j] -= self.d[self.parts * j] * re
                if not self.real:
                    self.d[2 * j + 1] = self.inverse_im[weakest * self.most + j]
                    self.v[2 * j] += self.d[2 * j + 1] * im
                    self.v[2 * j + 1] -= self.d[2 * j] * im + self.d[2 * j + 1] * re
            self.add_outer(k, -1 / pivot)
            self.A.release(self.support[weakest])
            k -= 1
            self.move_last_to(weakest, k)

    cdef void move_last_to(self, Py_ssize_t at, Py_ssize_t last) noexcept nogil:
        cdef Py_ssize_t j, part, most = self.most
        cdef double* inverse
        for part in range(self.parts):
            inverse = self.inverse_im.data() if part else self.inverse_re.data()
            for j in range(last + 1):
                inverse[at * most + j] = inverse[last * most + j]
            for j in range(last + 1):
                inverse[j * most + at] = inverse[j * most + last]
            self.v[self.parts * at + part] = self.v[self.parts * last + part]
        self.support[at], self.columns[at] = self.support[last], self.columns[last]
        self.support.pop_back()
        self.columns.pop_back()
        self.v.resize(self.parts * last)

    cdef void clear_line(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(k + 1):
            self.inverse_re[k * self.most + j] = self.inverse_re[j * self.most + k] = 0
            if not self.real:
                self.inverse_im[k * self.most + j] = self.inverse_im[j * self.most + k] = 0

    cdef void add_outer(self, Py_ssize_t k, double factor) noexcept nogil:
        """Add factor * d d^H to the inverse, which is stored by columns."""
        cdef Py_ssize_t i, j
        cdef const double* d = self.d.data()
        cdef double* re
        cdef double* im
        cdef double a, b
        for j in range(k):
            if squared(d, j, self.parts) == 0:
                continue
            re, a = &self.inverse_re[j * self.most], factor * d[self.parts * j]
            if self.real:
                for i in range(k):
                    re[i] += d[i] * a
                continue
            im, b = &self.inverse_im[j * self.most], factor * d[2 * j + 1]
            for i in range(k):
                re[i] += d[2 * i] * a + d[2 * i + 1] * b
                im[i] += d[2 * i + 1] * a - d[2 * i] * b
