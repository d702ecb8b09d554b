"""The matrix for growth.py: an operator that is equilibrated on the fly and read sparingly.

Rows and columns are scaled to equal energy. If the entries have a nonzero mean, as 0/1 masks do, it
is subtracted, and a column of ones, number n, represents it. A column is fetched once and cached in
single precision. Of an array, a product reads only the rows that contribute most to it.
"""

from libc.math cimport fabs, isfinite, log, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from grahtp._buffers cimport doubles, filled, require, rows_of
from grahtp._core cimport NO_MEMORY, NOT_FINITE, OK, adjoint, energies, gather
from grahtp._internal cimport entry_size, planes_adjoint, view_bytes_too, view_copy
from grahtp._fit.columns cimport copy_out

import numpy as np

from grahtp._types import NotFinite

cdef Py_ssize_t SPARE_CACHE_FLOATS = 2**20  # for columns, beyond those that are in use
cdef Py_ssize_t FULLY_CACHED_ENTRIES = 2**14  # up to this size, products use the cached columns
cdef Py_ssize_t COLUMNS_PER_FETCH = 16, INSPECTED_COLUMNS = 4
# For the budget, in operations: a byte that is read, an entry of a vector, and one that is fetched.
cdef double BYTE_COST = 1.2, LINE_COST = 100, FETCH_COST = 200
cdef double LEAST_MEAN_ENERGY = 0.1  # a mean with over this share of the energy is subtracted


cdef class EquilibratedMatrix:
    """An equilibrated operator that holds up to `most` columns at once.

    Rows of scale 0 are unused. One product with an operator that is no array costs `product`.
    """

    def __cinit__(self, A, row_scales, column_scales, bint real, Py_ssize_t most, int threads,
                  double product):
        self.real, self.threads, self.product, self.step = real, threads, product, 1
        if (in_memory := A.traits.in_memory) is None:
            self.A = A
            self.by_rows = self.by_columns = Matrix(NULL, A.shape[0], A.shape[1], 0, False,
                                                    A.is_complex, False)
            require(self.by_rows.n > 0, "the operator is empty")
        else:
            self.read_from(in_memory)
            self.in_use = in_memory.rows
        self.m, self.n = len(row_scales), self.by_rows.n
        self.rows = rows_of(self.in_use, self.m, self.by_rows.m)
        require(most >= 0, "it cannot hold fewer than no columns")
        cdef const double* row = doubles(row_scales, self.m)
        cdef const double* column = doubles(column_scales, self.n)
        self.row_scale.assign(row, row + self.m)
        self.scale.assign(column, column + self.n)
        self.count = sum_of_signs(row, self.m)
        self.width, self.parts = 1 + (self.by_rows.is_complex or not real), 2 - real
        self.length = (self.m + 15) // 16 * 16
        self.size = self.width * self.length
        self.slot.assign(self.n + 1, -1)
        self.held.assign(min(self.n + 1, min(most, self.n) + INSPECTED_COLUMNS
                             + SPARE_CACHE_FLOATS // self.size), -1)
        self.users.assign(self.held.size(), 0)
        self.chosen.resize(self.m)
        self.weights.resize(self.width * self.m)
        self.store = <float*>malloc((self.held.size() * self.size + 16) * sizeof(float))
        if not self.store:
            raise MemoryError
        self.inspect()
        cdef vector[Py_ssize_t] columns
        if self.m * self.n <= FULLY_CACHED_ENTRIES and <Py_ssize_t>self.held.size() > self.n:
            columns = range(self.n)
            self.everything.resize(self.n)
            self.hold(columns.data(), self.n, self.everything.data())

    def __dealloc__(self):
        free(self.store)

    def read_from(self, in_memory):
        """Read the same matrix from `in_memory` from now on, using any rounded copies it has."""
        cdef Matrix by_rows, by_columns
        require(self.A is None, "only an array has copies")
        rough = in_memory.rough
        if self.owners is None:
            view_bytes_too(rough.by_rows, &self.by_rows)
        view_copy(rough.by_rows, &self.by_rows, &by_rows)
        view_copy(rough.by_columns, &self.by_rows, &by_columns)
        self.step = rough.step
        self.owners, self.by_rows, self.by_columns = rough, by_rows, by_columns

    cdef int inspect(self) except -1:
        """Decide from a few columns whether the entries have a mean, and whether they are real."""
        cdef Py_ssize_t i, j, k = min(INSPECTED_COLUMNS, self.n)
        cdef Py_ssize_t[4] sample = [0, 0, 0, 0]
        cdef const float* columns[4]
        cdef double share = 0
        for j in range(k):
            sample[j] = (self.n - k) // 2 + j
        self.hold(sample, k, columns)
        self.real_entries = True
        for j in range(k):
            for i in range(self.length, self.size):
                self.real_entries &= fabs(columns[j][i]) < 1e-6
            share += self.centre(self.column(sample[j]), False) / k
            self.release(sample[j])
        self.has_mean = share > LEAST_MEAN_ENERGY + 3.0 / self.count
        for j in range(k if self.has_mean or self.real_entries else 0):
            self.held[self.slot[sample[j]]], self.slot[sample[j]] = -1, -1
        if self.real_entries and self.real:
            self.width, self.size = 1, self.length
        for j in range(self.n if self.has_mean else 0):
            self.scale[j] /= sqrt(max(1 - share, 1e-4))
        return 0

    cdef int hold(self, const Py_ssize_t* support, Py_ssize_t k, const float** out) except -1 nogil:
        """Point `out` at these columns, which stay in the cache until they are released."""
        cdef Py_ssize_t i, j, slots = self.held.size()
        self.missing.clear()
        for i in range(k):
            j = support[i]
            if self.slot[j] < 0:
                while self.users[self.hand]:
                    self.hand = (self.hand + 1) % slots
                if self.held[self.hand] >= 0:
                    self.slot[self.held[self.hand]] = -1
                self.slot[j], self.held[self.hand] = self.hand, j
                self.hand = (self.hand + 1) % slots
                self.missing.push_back(j)
            self.users[self.slot[j]] += 1
            out[i] = self.column(j)
        i, k = 0, self.missing.size()
        while i < k:
            j = 1
            while (j < min(COLUMNS_PER_FETCH, k - i)
                   and self.n not in (self.missing[i], self.missing[i + j])):
                j += 1
            self.fetch(&self.missing[i], j)
            i += j
        return 0

    cdef void release(self, Py_ssize_t j) noexcept nogil:
        self.users[self.slot[j]] -= 1

    cdef float* column(self, Py_ssize_t j) noexcept nogil:
        cdef float* aligned = <float*>((<size_t>self.store + 63) & ~<size_t>63)
        return aligned + self.slot[j] * self.size

    cdef int fetch(self, const Py_ssize_t* support, Py_ssize_t k) except -1 nogil:
        """Load k columns of the array into the cache, or else the column of ones alone."""
        cdef Py_ssize_t i, j, m = self.m, stride = (1 + self.by_columns.is_complex) * m + 8
        cdef const double* row = self.row_scale.data()
        cdef const double* entries
        cdef float* out = self.column(support[0])
        cdef double scale
        if support[0] == self.n:
            for i in range(self.size):
                out[i] = i < m and row[i] > 0
            return 0
        self.wide.resize(max(k * stride, <Py_ssize_t>self.wide.size()))
        if self.A is None:
            gather(&self.by_columns, self.rows, m, support, k, self.wide.data(), stride)
        else:
            with gil:
                fetched = self.A.columns(filled(np.empty(k, np.intp), support))
                for j in range(k):
                    copy_out(fetched[:, j], 1 + self.by_rows.is_complex, m, &self.wide[j * stride])
        for j in range(k):
            entries, scale = self.wide.data() + j * stride, self.step * self.scale[support[j]]
            out = self.column(support[j])
            memset(out + m, 0, (self.size - m) * sizeof(float))
            for i in range(0 if self.by_columns.is_complex else m):
                out[i] = entries[i] * scale * row[i]
            for i in range(m if self.by_columns.is_complex else 0):
                out[i] = entries[2 * i] * scale * row[i]
            for i in range(m if self.by_columns.is_complex and self.width == 2 else 0):
                out[self.length + i] = entries[2 * i + 1] * scale * row[i]
            if self.has_mean:
                self.centre(out, True)
        self.work += k * (FETCH_COST * m + (self.A is not None) * self.product)
        return 0

    cdef double centre(self, float* column, bint subtract) noexcept nogil:
        """Return the squared mean of a column. With `subtract`, also remove the mean."""
        cdef Py_ssize_t i, part
        cdef const double* row = self.row_scale.data()
        cdef double mean, total = 0
        for part in range(self.width):
            mean = 0
            for i in range(self.m):
                mean += column[i]
            mean /= self.count
            for i in range(self.m if subtract else 0):
                column[i] -= mean if row[i] > 0 else 0
            total += mean * mean
            column += self.length
        return total

    cdef int correlate(self, const float* r, Py_ssize_t wanted, double* out) except -1 nogil:
        """Set out = A^H r, or its real part, from about `wanted` rows where |r| is largest."""
        if not self.everything.empty():
            planes_adjoint(self.everything.data(), self.n, self.length, self.width == 2, r,
                           self.real, out)
            self.work += self.n * (4.0 * self.size + 2 * LINE_COST)
            return 0
        cdef Py_ssize_t j, count = self.choose_rows(r, self.width, wanted, 1)
        cdef Py_ssize_t last = self.parts - 1
        if self.A is None:
            check(adjoint(&self.by_rows, self.chosen.data(), count, self.weights.data(), self.real,
                          out, self.threads))
        else:
            with gil:
                kind = complex if self.by_rows.is_complex or not self.real else float
                weights = filled(np.empty(self.m, kind), self.weights.data())
                copy_out(self.A.backward(weights, self.real), self.parts, self.n, out)
        for j in range(self.n):
            out[self.parts * j] *= self.step * self.scale[j]
            out[self.parts * j + last] *= self.step * self.scale[j] if last else 1
        return 0

    cdef double marginals(self, const float* w, Py_ssize_t wanted, double* out) except -1 nogil:
        """Set out[j] = sum_i w[i] |A[i, j]|^2, from about `wanted` rows where |w| is largest."""
        cdef Py_ssize_t j, count = self.choose_rows(w, 1, wanted, 2)
        if self.A is None:
            check(energies(&self.by_rows, self.chosen.data(), count, self.weights.data(), False,
                           out, self.threads))
        else:
            with gil:
                weights = filled(np.empty(self.m), self.weights.data())
                copy_out(self.A.marginals(weights), 1, self.n, out)
        for j in range(self.n):
            out[j] *= (self.step * self.scale[j]) * (self.step * self.scale[j])
        return 0

    cdef Py_ssize_t choose_rows(self, const float* r, Py_ssize_t width, Py_ssize_t wanted,
                                int power) except -1 nogil:
        """Fill `chosen` with rows to read, and `weights` with r scaled up for the skipped rows.

        |r|^2 is about exponentially distributed, which gives the threshold without any sorting.
        """
        cdef Py_ssize_t i, at, count = 0, last = width - 1
        cdef Py_ssize_t step = 1 + (power == 1 and (self.by_rows.is_complex or not self.real))
        cdef const float* im = r + last * self.length
        cdef Py_ssize_t* chosen = self.chosen.data()
        cdef double* weights = self.weights.data()
        cdef double energy, least, bar, total = 0, read = 1e-100, re_mean = 0, im_mean = 0
        for i in range(self.m):
            total += r[i] * r[i] + last * im[i] * im[i]
        check(OK if isfinite(total) else NOT_FINITE)
        wanted = min(wanted, self.count) if self.by_rows.row_major else self.count
        least = log(<double>self.count / wanted)
        while 2 * count < wanted:
            count, read, bar = 0, 1e-100, least * total / self.count
            for i in range(self.m):  # without a branch, which would be mispredicted
                energy = r[i] * r[i] + last * im[i] * im[i]
                chosen[count] = i
                read += energy * (energy >= bar)
                count += energy >= bar
            least = least / 2 if least > 0.01 else 0
        for at in range(count if self.has_mean else 0):
            re_mean, im_mean = re_mean + r[chosen[at]] / count, im_mean + im[chosen[at]] / count
        for at in range(count):
            i = chosen[at]
            energy = total / read * self.row_scale[i] * (self.row_scale[i] if power == 2 else 1)
            weights[step * at + step - 1] = last * (im[i] - im_mean) * energy
            weights[step * at] = (r[i] - re_mean) * energy
            chosen[at] = self.rows[i] if self.rows else i
        self.work += (BYTE_COST * entry_size(&self.by_rows) * count * self.n if self.A is None
                      else self.product)
        self.work += LINE_COST * (self.m + self.n)
        return count


cdef Py_ssize_t sum_of_signs(const double* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, total = 0
    for i in range(count):
        total += values[i] > 0
    return max(total, 1)


cdef int check(int code) except -1 nogil:
    if code != OK:
        with gil:
            raise MemoryError() if code == NO_MEMORY else NotFinite("no finite product")
    return 0
