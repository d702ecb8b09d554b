"""Linear algebra on a few columns, for the verdict and the search for competing minima.

It is compiled because on a small problem each line of NumPy would cost as much as a fit. Blocks are
in double precision and Fortran order. A complex number counts as two real ones.
"""

from libc.math cimport fabs, sqrt
from libcpp.algorithm cimport partial_sort
from libcpp.pair cimport pair
from libcpp.vector cimport vector

from grahtp._buffers cimport dot, doubles, indices, indices_below, require, squared
from grahtp._core cimport (
    OK, Matrix, back_substitute, block, block_adjoint, factorise, field, gather,
)
from grahtp._internal cimport (
    as_estimate, linearise, newton_move, planes_field, rice_residual, view_bytes_too,
)
from grahtp._problem.noise_model cimport NoiseModel

import numpy as np

from grahtp import _types
from grahtp.sensing import protocol

cdef double TINY = _types.TINY, ROUND_OFF = protocol.ROUND_OFF
cdef double SWAP_RIDGE = 1e-14  # for linearly dependent columns in a fit


cdef Matrix as_block(columns) except *:
    cdef Py_ssize_t m, k
    m, k = columns.shape  # an index into a tuple would go unchecked
    cdef Py_ssize_t width = columns.itemsize // sizeof(double)
    require(m > 0, "a block needs rows")
    return block(doubles(columns.T, k * width * m), m, k, width * m, width == 2)


cdef inline const double* column_of(const Matrix* B, Py_ssize_t j) noexcept nogil:
    return <const double*>(B.data + j * B.stride)


cdef void real_gram(const Matrix* B, bint real, double* G) noexcept nogil:
    """Set G to B^H B, as it acts on the real unknowns."""
    cdef Py_ssize_t i, j, size = (2 - real) * B.n
    for j in range(B.n):
        block_adjoint(B, column_of(B, j), real, G + (2 - real) * j * size)
        for i in range(0 if real else B.n):
            G[(2 * j + 1) * size + 2 * i] = -G[2 * j * size + 2 * i + 1]
            G[(2 * j + 1) * size + 2 * i + 1] = G[2 * j * size + 2 * i]


def explained_by_pairs(NoiseModel noise not None, intensity, double background, columns):
    """Regress the residuals on the pairwise products of the columns, which are in Fortran order.
    Return the explained sum of squares, the total, and the number of terms."""
    cdef Matrix given = as_block(columns)
    cdef Py_ssize_t i, j, l, m = noise.m, k = given.n, width = 1 + given.is_complex
    cdef Py_ssize_t terms = k * k if width == 2 else k * (k + 1) // 2
    cdef const double* B = <const double*>given.data
    cdef const double* fitted = doubles(intensity, m)
    require(given.m == m and k > 0, "a regression needs columns, with a row for each reading")
    cdef vector[double] space
    space.resize((terms + 2) * m + terms * (terms + 2))
    cdef double* residual = space.data() + terms * m
    cdef double* slope = residual + m
    cdef double* move = slope + m
    cdef double* H = move + 2 * terms
    cdef double* out = space.data()
    cdef const double *a
    cdef const double *b
    cdef Matrix features = block(space.data(), m, terms, m, False)
    cdef double total, size, explained = 0
    with nogil:
        for j in range(k):
            for l in range(j, k):
                a, b = B + j * width * m, B + l * width * m
                for i in range(m if width == 1 else 0):
                    out[i] = a[i] * b[i]
                for i in range(m if width == 2 else 0):
                    out[i] = a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1]
                for i in range(m if width == 2 and l > j else 0):
                    out[m + i] = a[2 * i + 1] * b[2 * i] - a[2 * i] * b[2 * i + 1]
                out += m * (width if l > j else 1)
        noise.evaluate(fitted, background, residual, slope)
        total = dot(residual, residual, m)
        size = 1 / (sqrt(dot(slope, slope, m)) + TINY)  # keeps single precision in range
        for i in range(m):
            slope[i] *= size
            residual[i] *= slope[i]
        if linearise(&features, slope, move, True, True, NULL, H) == OK:
            explained = newton_move(&features, H, residual, True, move)
    return explained, total, terms


def turned_misfits(fields, groups, angles, amplitudes):
    """Return the amplitude misfit of the sum of the columns of `fields`, with one group times a
    phase factor from `angles`. `groups` has a mask per row, and the result a row per factor."""
    cdef Matrix B = as_block(fields)
    cdef Py_ssize_t i, j, group, turn, k = B.n, count = len(groups), width = 1 + B.is_complex
    cdef Py_ssize_t length = (B.m + 15) // 16 * 16, size = width * length
    cdef const double* given = doubles(amplitudes, B.m)
    cdef const unsigned char[:, ::1] inside = groups.view(np.uint8)
    cdef const double* angle = doubles(angles, width * len(angles))
    if inside.shape[1] != k:
        raise ValueError("a group must have an entry for each column")
    result = np.empty((len(angles), count))
    cdef double* out = <double*>doubles(result, len(angles) * count)
    cdef vector[float] space
    cdef vector[const float*] planes
    cdef vector[double] factors
    space.resize((k + 3) * size + length)
    factors.resize(width * k)
    cdef float* u = &space[(k + 2) * size]
    cdef float* seen = u + size
    cdef double[4] both = [1, 0, 0, 0]
    for j in range(k + 2):  # the last two are the sum of all columns, and of those in a group
        planes.push_back(&space[j * size])
    for i in range(B.m):
        seen[i] = given[i]
    for j in range(k):
        factors[width * j] = 1
        for i in range(width * B.m):
            space[j * size + (i & (width - 1)) * length + (i >> (width - 1))] = column_of(&B, j)[i]
    planes_field(planes.data(), k, length, B.is_complex, factors.data(), width == 1,
                 &space[k * size])
    for group in range(count):
        for j in range(k):
            factors[width * j] = inside[group, j]
        planes_field(planes.data(), k, length, B.is_complex, factors.data(), width == 1,
                     &space[(k + 1) * size])
        for turn in range(len(angles)):
            both[2 * width - 1] = angle[width * turn + width - 1]
            both[width] = angle[width * turn] - 1
            planes_field(&planes[k], 2, length, B.is_complex, both, width == 1, u)
            out[turn * count + group] = rice_residual(u, seen, 1, length, B.is_complex)
    return result


def swaps(columns, support, values, scales, strengths, Py_ssize_t most, double hopeless):
    """Return up to `most` estimates that swap one column at the least cost, if under `hopeless`.

    `columns` are equilibrated. They, `support` and `scales` list the fit first, then the others.
    Dropping an entry costs its strength (squared z-score). A new column recovers a share of that,
    equal to their squared partial correlation.
    """
    cdef Matrix everything = as_block(columns), B = everything
    cdef Py_ssize_t i, old, new, choice, k = len(values), others = everything.n - k
    cdef Py_ssize_t parts = values.itemsize // sizeof(double), size = parts * k
    cdef Py_ssize_t length = (1 + B.is_complex) * B.m
    cdef bint real = parts == 1
    if others < 0 or not (real or B.is_complex):
        raise ValueError("the columns do not go with the values")
    cdef const Py_ssize_t* at = indices(support, k + others)
    cdef const double* scale = doubles(scales, k + others)
    cdef const double* v = doubles(values, size)
    cdef const double* strength = doubles(strengths, k)
    cdef vector[double] G, variance, mixes, totals, rest
    cdef vector[pair[double, Py_ssize_t]] costs
    cdef double outside, lost, re, im
    cdef double* mix
    G.resize(size * size)
    mixes.resize(size * others)
    rest.resize(max(length, size))
    B.n = k
    real_gram(&B, real, G.data())
    if not k or factorise(G.data(), rest.data(), size, True, SWAP_RIDGE) != OK:
        return []
    for old in range(k):
        rest.assign(rest.size(), 0)
        rest[parts * old] = 1
        back_substitute(G.data(), rest.data(), size)
        variance.push_back(rest[parts * old])
    for new in range(others):
        mix = &mixes[size * new]  # the new column's least-squares coefficients on those of the fit
        block_adjoint(&B, column_of(&everything, k + new), real, mix)
        back_substitute(G.data(), mix, size)
        field(&B, mix, real, rest.data())
        for i in range(length):
            rest[i] -= column_of(&everything, k + new)[i]
        outside = dot(rest.data(), rest.data(), length)
        for old in range(k):
            lost = variance[old] * outside + ROUND_OFF
            totals.push_back(squared(mix, old, parts) + lost)
            if strength[old] * lost / totals.back() < hopeless:
                costs.push_back(pair[double, Py_ssize_t](strength[old] * lost / totals.back(),
                                                         new * k + old))
    most = min(max(most, 0), <Py_ssize_t>costs.size())
    partial_sort(costs.begin(), costs.begin() + most, costs.end())
    cdef vector[Py_ssize_t] places
    found = []
    for choice in range(most):
        new, old = costs[choice].second // k, costs[choice].second % k
        mix, lost = &mixes[size * new], scale[old] * totals[costs[choice].second]
        re, im = dot(v + parts * old, mix + parts * old, parts) / lost, 0
        if not real:
            im = (v[2 * old + 1] * mix[2 * old] - v[2 * old] * mix[2 * old + 1]) / lost
        for i in range(k):
            rest[parts * i] = v[parts * i] - scale[i] * re * mix[parts * i]
            if not real:
                rest[2 * i] += scale[i] * im * mix[2 * i + 1]
                rest[2 * i + 1] = v[2 * i + 1] - scale[i] * (re * mix[2 * i + 1] + im * mix[2 * i])
        rest[parts * old + parts - 1] = im * scale[k + new]
        rest[parts * old] = re * scale[k + new]
        places.assign(at, at + k)
        places[old] = at[k + new]
        found.append(as_estimate(places.data(), rest.data(), k, real))
    return found


def variance_of_signal(atoms, values, covariance):
    """Return the variance of atoms @ values over its energy, leaving out the global phase."""
    cdef Matrix B = as_block(atoms)
    cdef Py_ssize_t i, parts = values.itemsize // sizeof(double), size = parts * B.n
    if parts == 2 and not B.is_complex:
        raise ValueError("complex values need complex atoms")
    cdef const double* v = doubles(values, size)
    cdef const double* C = doubles(covariance, size * size)
    cdef vector[double] G, along, turn
    G.resize(size * size)
    real_gram(&B, parts == 1, G.data())
    for i in range(size):
        along.push_back(dot(&G[i * size], v, size))
    for i in range(size):
        turn.push_back(0 if parts == 1 else along[i - 1] if i & 1 else -along[i + 1])
    cdef double energy = dot(v, along.data(), size) + TINY, total = dot(G.data(), C, size * size)
    for i in range(size):
        total -= turn[i] * dot(C + i * size, turn.data(), size) / energy
    return total / energy


def signals(array, estimates, bint normalised):
    """Return array @ estimate for each of these estimates, as complex rows."""
    cdef Matrix A
    view_bytes_too(array, &A)
    cdef Py_ssize_t i, j, k, parts, width = 1 + A.is_complex
    result = np.zeros((len(estimates), A.m), complex)
    cdef double* out = <double*>doubles(result, 2 * A.m * len(estimates))
    cdef const double* v
    cdef double re, im, size
    cdef vector[double] column
    column.resize(width * A.m)
    for support, values in estimates:
        k, parts = len(support), values.itemsize // sizeof(double)
        v = doubles(values, parts * k)
        for j in range(k):
            gather(&A, NULL, A.m, indices_below(support, k, A.n) + j, 1, column.data(), 0)
            re, im = v[parts * j], v[parts * j + parts - 1] * (parts - 1)
            for i in range(A.m):
                out[2 * i] += re * column[width * i]
                out[2 * i + 1] += im * column[width * i]
            for i in range(A.m if A.is_complex else 0):
                out[2 * i] -= im * column[2 * i + 1]
                out[2 * i + 1] += re * column[2 * i + 1]
        size = 1 / (sqrt(dot(out, out, 2 * A.m)) + TINY)
        for i in range(2 * A.m if normalised else 0):
            out[i] *= size
        out += 2 * A.m
    return result


def evenness(columns):
    """Return the row whose least modulus is largest, and the kurtosis of the moduli."""
    cdef Matrix B = as_block(columns)
    cdef Py_ssize_t i, j, best = 0
    cdef double energy, second = TINY, fourth = 0
    cdef vector[double] least
    least.assign(B.m, 1 / TINY)
    for j in range(B.n):
        for i in range(B.m):
            energy = squared(column_of(&B, j), i, 1 + B.is_complex)
            least[i], second, fourth = min(least[i], energy), second + energy, fourth + energy * energy
    for i in range(B.m):
        best = i if least[i] > least[best] else best
    return best, B.m * B.n * fourth / (second * second)


def linked_groups(overlaps):
    """Return masks of single entries, then of ever larger groups that overlap most in sum.

    Only overlaps in their nonzero rows fix the phase of one group against the rest.
    """
    cdef Py_ssize_t i, j, first, second, merged, k = len(overlaps)
    cdef const double* given = doubles(overlaps, k * k)
    cdef vector[double] links
    cdef vector[Py_ssize_t] group
    links.assign(given, given + k * k)
    result = np.eye(max(2 * k - 2, k), k, dtype=bool)
    cdef unsigned char[:, ::1] inside = result.view(np.uint8)
    group = range(k)
    for merged in range(k, 2 * k - 2):
        first = second = -1
        for i in range(k):
            for j in range(i + 1, k if group[i] == i else 0):
                if group[j] == j and (first < 0 or links[i * k + j] > links[first * k + second]):
                    first, second = i, j
        for j in range(k):
            links[first * k + j] = links[j * k + first] = links[first * k + j] + links[second * k + j]
            group[j] = first if group[j] == second else group[j]
            inside[merged, j] = group[j] == first
    return result
