"""A fit's access to A: the columns of a support, each scaled to unit mean square.

The kernels read an array in place. Any other operator is called, and the GIL is held for that call
alone. Columns are fetched once and stored, unless they are too many; then products go through A.
"""

from libc.math cimport isfinite, sqrt
from libc.string cimport memcpy
from libcpp.algorithm cimport swap_ranges

from grahtp._buffers cimport dot, doubles, filled, require, rows_of, squared
from grahtp._core cimport OK, adjoint, block, block_adjoint, field, gather
from grahtp._internal cimport checkpoint, view_bytes_too, view_copy

import numpy as np

from grahtp import _types
from grahtp.sensing.dense import SLAB_BYTES
from grahtp.sensing.protocol import scatter

cdef double TINY = _types.TINY
cdef Py_ssize_t FEW_COLUMNS = 8  # read at a time, or sampled for the kurtosis
cdef Py_ssize_t ENTRIES_PER_FETCH = 2**22
cdef Py_ssize_t MOST_ROW_SUBSAMPLING = 10  # an approximate product reads at least 1 row in so many
cdef Py_ssize_t COLUMN_PADDING = 8  # doubles between columns, to avoid cache-set conflicts


cdef class Columns:
    def __cinit__(self, A, bint real, Py_ssize_t most_stored, int threads):
        self.A, self.scales, self.real, self.threads = A, A.column_scales, real, threads
        (self.m, self.n), self.is_complex = A.shape, A.is_complex
        require(self.m > 0 and self.n > 0, "the operator is empty")
        self.energies, _ = A.gains
        self.scale, self.row_energy = doubles(self.scales, self.n), doubles(self.energies, self.m)
        self.width, self.parts = 1 + (A.is_complex or not real), 2 - real
        self.stride, self.most_stored = self.width * self.m + COLUMN_PADDING, most_stored
        self.slot.assign(self.n, -1)
        arrays = self.arrays = A.traits.in_memory
        # A larger array is read in slabs from Python, so that Ctrl-C can interrupt it.
        self.direct = arrays and arrays.array.nbytes <= SLAB_BYTES
        if self.direct:
            view_bytes_too(arrays.array, &self.exact)
            by_rows, _, self.step = arrays.rough
            view_copy(by_rows, &self.exact, &self.rough)
            self.rows = rows_of(arrays.rows, self.m, self.exact.m)
            require(self.exact.n == self.n and self.exact.is_complex == self.is_complex,
                    "the operator is unlike its array")

    cdef int select(self, const Py_ssize_t* support, Py_ssize_t k) except -1 nogil:
        """Make these k distinct columns the block B."""
        self.support.assign(support, support + k)
        self.stored = k <= self.most_stored
        if self.stored:
            self.arrange()
            self.block = block(self.store.data(), self.m, k, self.stride, self.width == 2)
        return 0

    cdef int forward(self, const double* v, double* u) except -1 nogil:
        """Set u = B v."""
        if self.stored:
            field(&self.block, v, self.real, u)
            return 0
        with gil:
            support = self.support_array()
            values = filled(np.empty(len(support), dtype(self.parts)), v) * self.scales[support]
            fields = self.A.forward(scatter(values, support, self.n))
            copy_out(fields, self.width, self.m, u)
        return 0

    cdef int backward(self, const double* r, double* out) except -1 nogil:
        """Set out = B^H r, or its real part."""
        if self.stored:
            block_adjoint(&self.block, r, self.real, out)
            return 0
        with gil:
            support = self.support_array()
            copy_out((self.adjoint_product(r) * self.scales)[support], self.parts, len(support),
                     out)
        return 0

    cdef int correlate(self, double* r, double least, double* out) except -1 nogil:
        """Do as `backward` for every column of A, overwriting r. Unless `least` is 0, it may use a
        rounded copy and skip the rows where |r|^2 is under `least` times its mean. It then scales
        the result up for their energy."""
        cdef const Matrix* A = &self.rough if least else &self.exact
        cdef Py_ssize_t i, part, width = self.width, last = width - 1, count = self.m
        cdef const Py_ssize_t* rows = self.rows
        cdef const double* weights = r
        cdef double total = dot(r, r, width * self.m), read = 1, energy
        cdef double size = sqrt(total) + TINY, shrink = 1 / size
        cdef int code = OK
        for i in range(width * self.m):
            r[i] *= shrink  # keeps a single-precision A in range
        self.chosen.resize(self.m)
        self.scratch.resize(width * self.m)
        cdef Py_ssize_t* chosen = self.chosen.data()
        cdef double* kept = self.scratch.data()
        if self.direct and least and A.row_major and total > TINY and isfinite(total):
            count, least = 0, least / self.m
            # Lower the threshold while it leaves too few rows: r may be too uniform or too peaked.
            while MOST_ROW_SUBSAMPLING * count < self.m:
                count, read = 0, TINY
                for i in range(self.m):  # without a branch, which would be mispredicted
                    energy = squared(r, i, width)
                    chosen[count] = rows[i] if rows else i
                    kept[width * count] = r[width * i]
                    kept[width * count + last] = r[width * i + last]
                    read += energy * (energy >= least)
                    count += energy >= least
                least = least / 2 if least * self.m > 0.01 else 0
            rows, weights = chosen, kept
        if self.direct:
            code = adjoint(A, rows, count, weights, self.real, out, self.threads)
        if self.direct and code == OK:
            size *= (1 if A == &self.exact else self.step) / read
        else:  # if the kernel failed, the operator raises an error that says why
            with gil:
                copy_out(self.adjoint_product(r), self.parts, self.n, out)
        for i in range(self.n):
            for part in range(self.parts):
                out[self.parts * i + part] *= size * self.scale[i]
        return 0

    cdef int correlate_few(self, const double* r, const Py_ssize_t* chosen, Py_ssize_t k,
                           double* out) except -1 nogil:
        """Do as `backward` for k other columns of an array. Return whether the result is finite."""
        cdef Py_ssize_t j, part, first = 0, count
        cdef Matrix few
        self.scratch.resize(FEW_COLUMNS * self.stride)
        while first < k:
            count = min(FEW_COLUMNS, k - first)
            self.read(chosen + first, count, self.scratch.data())
            few = block(self.scratch.data(), self.m, count, self.stride, self.width == 2)
            block_adjoint(&few, r, self.real, out + self.parts * first)
            first += count
        for j in range(k):
            for part in range(self.parts):
                out[self.parts * j + part] *= self.scale[chosen[j]]
        return isfinite(dot(out, out, self.parts * k))

    cdef double kurtosis(self) noexcept nogil:
        """Return the kurtosis of row-equilibrated entries over a Gaussian's, or 1 if unstored."""
        cdef Py_ssize_t i, j, k = min(<Py_ssize_t>self.support.size(), FEW_COLUMNS)
        cdef double energy, second, fourth, weight, squares = TINY, fourths = 0, nonzero = 0
        if not (self.stored and k):
            return 1
        for i in range(self.m):
            if self.row_energy[i] > TINY:
                second, fourth, weight = 0, 0, 1 / self.row_energy[i]
                for j in range(k):
                    energy = squared(self.store.data() + j * self.stride, i, self.width)
                    second, fourth = second + energy, fourth + energy * energy
                squares, fourths = squares + weight * second, fourths + weight * weight * fourth
                nonzero += k
        return nonzero * fourths / (squares * squares) / (2 if self.is_complex else 3)

    cdef int arrange(self) except -1 nogil:
        """Move the stored columns of the support to their places, and fetch the others."""
        cdef Py_ssize_t place, source, displaced, run, k = self.support.size()
        if k > <Py_ssize_t>self.held.size():
            self.store.reserve(k * self.stride)  # or resize would double the capacity
            self.store.resize(k * self.stride)
            self.held.resize(k, -1)
        cdef double* store = self.store.data()
        for place in range(k):
            source, displaced = self.slot[self.support[place]], self.held[place]
            if source >= 0 and source != place:
                swap_ranges(store + place * self.stride, store + (place + 1) * self.stride,
                            store + source * self.stride)
                self.held[place], self.held[source] = self.support[place], displaced
                self.slot[self.support[place]] = place
                if displaced >= 0:
                    self.slot[displaced] = source
        place = 0
        while place < k:
            run = 0
            while place + run < k and self.held[place + run] != self.support[place + run]:
                run += 1
            run = min(run, max(ENTRIES_PER_FETCH // self.m, 1))
            if run:
                checkpoint(100.0 * self.m * run)
                self.fetch(place, run)
            place += max(run, 1)
        return 0

    cdef int fetch(self, Py_ssize_t first, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t place
        cdef double* out = self.store.data() + first * self.stride
        for place in range(first, first + count):
            if self.held[place] >= 0:
                self.slot[self.held[place]], self.held[place] = -1, -1
        if self.direct:
            self.read(&self.support[first], count, out)
        if not (self.direct and self.rescale(first, count)):
            with gil:
                fetched = self.A.columns(filled(np.empty(count, np.intp), &self.support[first]))
                for place in range(count):
                    copy_out(fetched[:, place], self.width, self.m, out + place * self.stride)
            self.rescale(first, count)
        for place in range(first, first + count):
            self.held[place], self.slot[self.support[place]] = self.support[place], place
        return 0

    cdef void read(self, const Py_ssize_t* chosen, Py_ssize_t k, double* out) noexcept nogil:
        """Copy k columns of the array to `out`, as complex ones if the signal is complex."""
        cdef Py_ssize_t i, j
        gather(&self.exact, self.rows, self.m, chosen, k, out, self.stride)
        for j in range(0 if self.real or self.is_complex else k):
            for i in range(self.m - 1, -1, -1):
                out[j * self.stride + 2 * i] = out[j * self.stride + i]
                out[j * self.stride + 2 * i + 1] = 0

    cdef bint rescale(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """Scale stored columns to unit mean square, and return whether they are finite."""
        cdef Py_ssize_t place, i
        cdef double* column
        cdef double scale, faults = 0
        for place in range(first, first + count):
            column, scale = self.store.data() + place * self.stride, self.scale[self.support[place]]
            for i in range(self.width * self.m):
                column[i] *= scale
                faults = faults if isfinite(column[i]) else 1
        return faults == 0

    cdef object support_array(self):
        return filled(np.empty(self.support.size(), np.intp), self.support.data())

    cdef object adjoint_product(self, const double* r):
        return self.A.backward(filled(np.empty(self.m, dtype(self.width)), r), self.real)


cdef object dtype(Py_ssize_t parts):
    return np.float64 if parts == 1 else np.complex128


cdef int copy_out(vector_, Py_ssize_t parts, Py_ssize_t count, double* out) except -1:
    plain = np.ascontiguousarray(vector_, dtype(parts))
    memcpy(out, doubles(plain, parts * count), parts * count * sizeof(double))
    return 0
