"""The sums over the readings from which their noise, and its effect on a fit, are estimated."""

from libc.math cimport fabs, sqrt
from libcpp.vector cimport vector

from grahtp._buffers cimport contents, doubles, optional
from grahtp._problem.noise_model cimport NoiseModel

import numpy as np

from grahtp import _types

cdef double TINY = _types.TINY, LEAST_SPREAD = 1e-20
cdef int VARIANCE_ROUNDS = 2, LEVERAGE_NEWTON_STEPS = 30


def variance_function(y, intensity, double background, weights, known, energy, double floor):
    """Return a, b and c, none of them negative, such that weights miss^2 is about a + b t + c t^2,
    and how far the lowest reading lies below t = 0.

    t is the intensity plus `known`. It and the miss are divided by `energy`. Either may be None.
    This is Fisher scoring on the squares, from a variance of t + floor.
    """
    cdef Py_ssize_t i, turn, m = len(y)
    cdef const double* seen = doubles(y, m)
    cdef const double* given = doubles(intensity, m)
    cdef const double* weight = optional(weights, m)
    cdef const double* added = optional(known, m)
    cdef const double* row = optional(energy, m)
    cdef vector[double] away, fitted
    cdef double deficit = 0
    away.resize(m)
    fitted.resize(m)
    for i in range(m):
        away[i] = (seen[i] - background - given[i]) / (row[i] if row else 1)
        fitted[i] = (given[i] + (added[i] if added else 0)) / (row[i] if row else 1)
        if not weight or weight[i] > 0:
            deficit = max(deficit, -away[i] - fitted[i])
    cdef double w, t, square
    cdef double[3] found, right
    cdef double[5] moments
    found[0], found[1], found[2] = floor, 1, 0
    for turn in range(VARIANCE_ROUNDS):
        moments[:], right[:] = [0, 0, 0, 0, 0], [0, 0, 0]
        for i in range(m):
            t, square = max(fitted[i], 0), away[i] * away[i] * (weight[i] if weight else 1)
            w = found[0] + (t + floor) * (found[1] + (t + floor) * found[2]) + TINY
            w = (not weight or weight[i] > 0) / (w * w)
            moments[0] += w
            moments[1] += w * t
            moments[2] += w * t * t
            moments[3] += w * t * t * t
            moments[4] += w * t * t * t * t
            right[0] += w * square
            right[1] += w * square * t
            right[2] += w * square * t * t
        nonnegative_fit(moments, right, found)
    return found[0], found[1], found[2], deficit


cdef void nonnegative_fit(const double* moments, const double* right, double* found) noexcept:
    """Solve the normal equations of a quadratic on each subset of its coefficients, and keep the
    best solution that has no negative one."""
    cdef double[3][4] system
    cdef double gain, factor, best = 0
    cdef int subset, i, j, k
    cdef bint allowed
    for subset in range(1, 8):
        for i in range(3):
            for j in range(3):
                system[i][j] = moments[i + j] if subset >> i & subset >> j & 1 else i == j
            system[i][3] = right[i] * (subset >> i & 1)
        for i in range(3):
            for j in range(3):
                factor = (j != i) * system[j][i] / system[i][i]
                for k in range(4):
                    system[j][k] -= factor * system[i][k]
        gain, allowed = 0, True
        for i in range(3):
            system[i][3] /= system[i][i]
            gain += system[i][3] * right[i]
            allowed &= system[i][3] >= 0
        if allowed and gain > best:
            best, found[0], found[1], found[2] = gain, system[0][3], system[1][3], system[2][3]


def without_leverage(NoiseModel noise not None, y, intensity, double background, double absorbed):
    """Return intensities whose residuals are as large as the noise. The fit has `absorbed` this
    many unknowns for each spare reading, from each in proportion to what it says of x."""
    cdef Py_ssize_t i, m = noise.m
    cdef const double* fitted = doubles(intensity, m)
    cdef const double* seen = doubles(y, m)
    cdef vector[double] residual, information
    cdef double mean = TINY, miss
    result = np.empty(m)
    cdef double* out = <double*>doubles(result, m)
    residual.resize(m)
    information.resize(m)
    noise.evaluate(fitted, background, residual.data(), information.data())
    for i in range(m):
        information[i] *= information[i] * fitted[i]
        mean += information[i] / m
    for i in range(m):
        miss = (seen[i] - fitted[i] - background) * (sqrt(1 + information[i] * absorbed / mean) - 1)
        out[i] = max(fitted[i] - miss, fitted[i] / 2)
    return result


def leverage_scale(information, double unknowns, double spare):
    """Return the t at which the leverages w t / (1 + w t) add up to `unknowns`, by Newton's method.

    w is the information of each reading.
    """
    cdef Py_ssize_t i, m = len(information)
    cdef const double* w = doubles(information, m)
    cdef double rest, total = TINY, slope, step, t
    for i in range(m):
        total += w[i] / m
    t = unknowns / spare / total
    for _ in range(LEVERAGE_NEWTON_STEPS):
        total, slope = 0, TINY
        for i in range(m):
            rest = 1 / (1 + w[i] * t)
            total, slope = total + 1 - rest, slope + w[i] * rest * rest
        step = (unknowns - total) / slope
        t = max(t + step, t / 2)
        if fabs(step) < 0.01 * t:
            break
    return t


def slope_of_squares(intensity, amplitude, variance, double most):
    """Return the slope of the squared amplitudes against the intensities, over the readings whose
    variance is under `most`. All three are in single precision."""
    cdef Py_ssize_t i, m = len(amplitude)
    cdef const float* t = <const float*>contents(intensity, m, sizeof(float), b"f")
    cdef const float* b = <const float*>contents(amplitude, m, sizeof(float), b"f")
    cdef const float* noise = <const float*>contents(variance, m, sizeof(float), b"f")
    cdef double count = TINY, mean = 0, along = 0, energy = LEAST_SPREAD
    for i in range(m):
        if noise[i] < most:
            count, mean = count + 1, mean + t[i]
    for i in range(m):
        if noise[i] < most:
            along += (t[i] - mean / count) * b[i] * b[i]
            energy += (t[i] - mean / count) ** 2
    return along / energy
