"""The sums over readings and entries behind the verdict and the test for outliers.

They are compiled because on a small problem each line of NumPy would cost as much as a fit.
`light` is |A x|^2, and `energy` that of each row of A, with mean 1.
"""

from libc.math cimport fabs, sqrt
from libcpp.vector cimport vector

from grahtp._buffers cimport doubles, radial_variance, squared
from grahtp._problem.noise_model cimport NoiseModel

import numpy as np

from grahtp import _types

cdef double TINY = _types.TINY
cdef double DIM = 0.3  # of its row's mean; a darker fit is weighted as if it had this much light
cdef double DIM_ROW = 0.1  # keeps the weights of dim rows bounded
cdef double STANDARD_ERRORS = 2


def peak_miss(y, weights, light, double background):
    """The largest whitened |y - light - background|, over their mean."""
    cdef Py_ssize_t i, m = len(y)
    cdef const double* seen = doubles(y, m)
    cdef const double* lit = doubles(light, m)
    cdef const double* weight = optional(weights, m)
    cdef double miss, peak = 0, total = 0
    for i in range(m):
        miss = fabs(seen[i] - lit[i] - background) * (sqrt(weight[i]) if weight else 1)
        peak, total = max(peak, miss), total + miss
    return peak * m / (total + TINY)


def unexplained(NoiseModel noise not None, weights, light, double background, energy, double least):
    """The share of the amplitudes' scatter that a fit leaves, beside what the rows alone predict.

    It is taken over the rows with an energy of at least `least`. Their share comes second.
    """
    cdef Py_ssize_t i, bright = 0, m = noise.m
    cdef const double* lit = doubles(light, m)
    cdef const double* row = doubles(energy, m)
    cdef const double* weight = optional(weights, m)
    cdef double w, seen, miss = 0, squares = 0, along = 0, norm = TINY
    for i in range(m):
        bright += row[i] >= least
        if row[i] >= least and noise.root[i] > 0:
            w = (weight[i] if weight else 1) / row[i]
            seen = sqrt(max(noise.seen[i] - background, 0))
            miss += w * (sqrt(lit[i]) - seen) * (sqrt(lit[i]) - seen)
            squares += w * seen * seen
            along += w * seen * sqrt(row[i])
            norm += w * row[i]
    return miss / (max(squares - along * along / norm, 0) + TINY), bright / <double>m


def missing_light(NoiseModel noise not None, light, energy):
    """The share of the signal's energy that a fit lacks, less two standard errors.

    Missing signal adds light where the fit predicts none, which noise of zero mean does not. So the
    miss is regressed on the fit and on the rows' energies, and the second share is what is missing.
    """
    cdef Py_ssize_t i, m = noise.m
    cdef const double* lit = doubles(light, m)
    cdef const double* row = doubles(energy, m)
    cdef double level = mean_light(noise, lit, row)
    cdef vector[double] raised, unused, root
    raised.resize(m)
    unused.resize(m)
    root.resize(m)
    for i in range(m):
        raised[i] = max(lit[i], DIM * level * row[i])
    noise.evaluate(raised.data(), 0, unused.data(), root.data())
    cdef Regression sums = Regression(0, 0, 0, 0, 0, 0)
    for i in range(m):
        observe(&sums, root[i], lit[i], row[i], noise.seen[i] - lit[i])
    return lower_bound(&sums, noise.count) / level


def missing_beside_background(NoiseModel noise not None, light, double background, energy,
                              double photon, bint complex_fields):
    """The same where a fitted background has taken up that light. What remains of it is scatter in
    step with the fit, beyond that of counting photons."""
    cdef Py_ssize_t i, m = noise.m
    cdef const double* lit = doubles(light, m)
    cdef const double* row = doubles(energy, m)
    cdef Regression sums = Regression(0, 0, 0, 0, 0, 0)
    cdef double mean, miss
    for i in range(m):
        mean = lit[i] + background
        miss = noise.seen[i] - mean
        observe(&sums, (noise.root[i] > 0) / ((row[i] + DIM_ROW) * (row[i] + DIM_ROW)), 1,
                lit[i] * row[i], miss * miss - photon * mean)
    return lower_bound(&sums, noise.count) / mean_light(noise, lit, row) / (4 - 2 * complex_fields)


def strengths(values, covariance):
    """For each entry, |value|^2 over the variance of |value|. A covariance may be its diagonal."""
    cdef Py_ssize_t j, at, k = len(values), parts = values.itemsize // sizeof(double)
    cdef Py_ssize_t size = parts * k, step = size + 1 if covariance.ndim == 2 else 1
    cdef const double* v = doubles(values, size)
    cdef const double* C = doubles(covariance, size * size if step > 1 else size)
    result = np.empty(k)
    cdef double* out = <double*>doubles(result, k)
    cdef double variance
    for j in range(k):
        at = parts * j * step
        variance = C[at]
        if parts == 2:
            variance = radial_variance(v + 2 * j, C[at], C[at + 1] if step > 1 else 0, C[at + step])
        out[j] = squared(v, j, parts) / (fabs(variance) + TINY)
    return result


def lost_energy(values, scales, strength, double threshold):
    """The share of the fields' energy that is in error, by noise and by entries too faint to see.

    About as many entries lie under the threshold as within twice it in size, with a third of its
    energy each.
    """
    cdef Py_ssize_t j, k = len(values), parts = values.itemsize // sizeof(double)
    cdef const double* v = doubles(values, parts * k)
    cdef const double* scale = doubles(scales, k)
    cdef const double* strengths = doubles(strength, k)
    cdef double energy, unseen, lost = 0, total = TINY
    for j in range(k):
        energy = squared(v, j, parts) / (scale[j] * scale[j])
        unseen = threshold / 3 if strengths[j] < 4 * threshold else 0
        lost += energy * (parts + unseen) / (strengths[j] + TINY)
        total += energy
    return lost / total


cdef const double* optional(weights, Py_ssize_t m) except? NULL:
    if weights is None:
        return NULL
    return doubles(weights, m)


cdef double mean_light(NoiseModel noise, const double* light, const double* energy) noexcept:
    cdef Py_ssize_t i
    cdef double total = TINY, rows = TINY
    for i in range(noise.m):
        if noise.root[i] > 0:
            total, rows = total + light[i], rows + energy[i]
    return total / rows


# Weighted least squares of a target t on two regressors, a and b.
cdef struct Regression:
    double aa, ab, bb, at, bt, tt


cdef inline void observe(Regression* sums, double root, double a, double b, double t) noexcept:
    a, b, t = root * a, root * b, root * t
    sums.aa += a * a
    sums.ab += a * b
    sums.bb += b * b
    sums.at += a * t
    sums.bt += b * t
    sums.tt += t * t


cdef double lower_bound(const Regression* sums, Py_ssize_t count) noexcept:
    """Of the coefficient of b."""
    cdef double norm = max(sums.bb - sums.ab * sums.ab / sums.aa, 1e-14 * sums.bb) + TINY
    cdef double slope = (sums.bt - sums.ab * sums.at / sums.aa) / norm
    return slope - STANDARD_ERRORS * sqrt(sums.tt / count / norm)
