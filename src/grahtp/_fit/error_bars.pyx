"""The error of each entry of a fit, from its covariance. This is the compiled part of variances.py.

An entry's strength is z^2: |value|^2 over the variance of |value|.
"""

from libc.math cimport exp, fabs, sqrt
from libcpp.vector cimport vector

from grahtp._buffers cimport dot, doubles, filled, indices_below, radial_variance, squared

import numpy as np

from grahtp import _types

cdef double TINY = _types.TINY
cdef double FOLDED_PEAK = sqrt(2 / np.pi)  # the density of |N(0, 1)| at 0
cdef double CERTAIN_STRENGTH = 100  # a stronger entry is never due to noise

cdef object empty = np.empty
cdef object zeros = np.zeros
cdef object INDEX = np.dtype(np.intp)


def of_fit(support, values, covariance, double level, column_scales, double threshold, double room):
    """Return each entry's root mean square error, and three parts of the squared relative error.

    They are due to noise in the values, to false entries, and to at most `room` entries that are
    too small to detect. The covariance is for a `level` of 1, and may be only its diagonal.
    """
    cdef Py_ssize_t j, at, k = len(values), n = len(column_scales)
    cdef Py_ssize_t parts = values.itemsize // sizeof(double), size = parts * k
    cdef Py_ssize_t step = size + 1 if covariance.ndim == 2 else 1
    cdef const Py_ssize_t* place = indices_below(support, k, n)
    cdef const double* scale = doubles(column_scales, n)
    cdef const double* v = doubles(values, size)
    cdef const double* C = doubles(covariance, size * size if step > 1 else size)
    result = empty(k)
    cdef double* out = <double*>doubles(result, k)
    cdef double energy = dot(v, v, size) + TINY
    cdef double noise = 0, made = 0, false_count = 0, weak = 0, weak_variance = 0, sharpest = 1 / TINY
    cdef vector[double] radial
    radial.resize(k)
    aligned_variances(v, C, k, parts, step > 1, out)
    for j in range(k):
        at = parts * j * step
        radial[j] = C[at]
        if parts == 2:
            radial[j] = radial_variance(v + 2 * j, C[at], C[at + 1] * (step > 1), C[at + step])
        radial[j] = level * fabs(radial[j]) + TINY
        sharpest = min(sharpest, radial[j] / (scale[place[j]] * scale[place[j]]))
        if squared(v, j, parts) < 4 * threshold * radial[j]:
            weak, weak_variance = weak + 1, weak_variance + radial[j]
    cdef double false, crowd = max(weak - 1, 0) / (sqrt(threshold) + TINY)
    for j in range(k):
        false = chance_of_noise(squared(v, j, parts) / radial[j], energy / size / radial[j],
                                n - k if threshold else 0, k, parts, crowd)
        noise += level * out[j]
        made, false_count = made + false * squared(v, j, parts), false_count + false
        out[j] = sqrt(level * out[j] + false * squared(v, j, parts))
    # About as many entries lie under the threshold as within twice it, with a third of its energy.
    cdef double count = max(weak - false_count, 0)
    cdef double faint = count * threshold / 3 * weak_variance / max(weak, 1), hidden_count, hidden
    hidden_count, hidden = under_threshold(scale, n, threshold * sharpest * size / energy, parts)
    if hidden * energy > faint:
        count, faint = hidden_count * k, hidden * energy
    faint *= min(1, (room + false_count) / (count + TINY)) * (k < n)
    return result, noise / energy, made / energy, faint / energy


def of_exact(coef, double error):
    """Return a vector's support, and error bars that share a relative error evenly over it."""
    cdef Py_ssize_t j, n = len(coef), parts = coef.itemsize // sizeof(double)
    cdef const double* v = doubles(coef, parts * n)
    result = zeros(n)
    cdef double* out = <double*>doubles(result, n)
    cdef vector[Py_ssize_t] support
    cdef double energy = 0
    support.reserve(32)
    for j in range(n):
        if v[parts * j] != 0 or v[parts * j + parts - 1] != 0:
            support.push_back(j)
            energy += squared(v, j, parts)
    for j in support:
        out[j] = error * sqrt(energy / support.size())
    return filled(empty(support.size(), INDEX), support.data()), result


cdef void aligned_variances(const double* v, const double* C, Py_ssize_t k, Py_ssize_t parts,
                            bint full, double* out) noexcept:
    """Set `out` to each entry's variance, less the part along the global phase, t = i v / |v|."""
    cdef Py_ssize_t i, size = parts * k
    cdef double norm = sqrt(dot(v, v, size)) + TINY
    cdef vector[double] t, Ct
    t.assign(size, 0)
    Ct.resize(size)
    for i in range(size if parts == 2 else 0):
        t[i] = (v[i - 1] if i & 1 else -v[i + 1]) / norm
    for i in range(size):
        Ct[i] = dot(C + i * size, t.data(), size) if full else C[i] * t[i]
    cdef double along = dot(t.data(), Ct.data(), size)
    for i in range(k):
        out[i] = 0
    for i in range(size):
        out[i // parts] += fabs(C[i * (size + 1) if full else i] - t[i] * (2 * Ct[i] - t[i] * along))


cdef double chance_of_noise(double strength, double spread, double empty_columns, double entries,
                            Py_ssize_t parts, double crowd) noexcept:
    """Return the local false discovery rate, from the densities in z of null and true entries.

    True entries are Gaussian with variance `spread`, but have at least the density `crowd`, which
    is estimated from the weak ones.
    """
    if strength > CERTAIN_STRENGTH:
        return 0
    cdef double null = empty_columns * density(strength, 1, parts)
    return null / (null + max(entries * density(strength, 1 + spread, parts), crowd) + TINY)


cdef inline double density(double strength, double variance, Py_ssize_t parts) noexcept:
    cdef double height = FOLDED_PEAK / sqrt(variance) if parts == 1 else sqrt(strength) / variance
    return height * exp(-strength / variance / 2)


cdef (double, double) under_threshold(const double* scale, Py_ssize_t n, double limit,
                                      Py_ssize_t parts) noexcept:
    """Return the shares of Gaussian entries, and of their energy, under `limit` times their
    column's squared scale, by the chi-squared laws. A weak column hides larger entries."""
    cdef Py_ssize_t j, sampled = 0, step = n // 64 + 1
    cdef double r, few, little, count = 0, energy = 0
    for j from 0 <= j < n by step:
        r = limit * scale[j] * scale[j]
        few = FOLDED_PEAK * sqrt(r) if parts == 1 else r / 2
        little = few * r / (parts + 2)
        count, energy, sampled = count + few / (1 + few), energy + little / (1 + little), sampled + 1
    return count / sampled, energy / sampled
