"""The formulas of each noise model, reading by reading. likelihood.py builds on them.

With t = |u|^2 + background + offset, and weights w that are inverse variances:

    INTENSITY         residual = sqrt(w) (t - y)
    AMPLITUDE         residual = sqrt(w) (sqrt(t) - sqrt(y)), a negative t or y counting as 0
    SIGNED_AMPLITUDE  the same, but they keep their signs
    DECIBEL           residual = sqrt(w) log(t / y)
    POISSON           residual = sqrt(w / v) (t - y), with the variance function v = t + fading t^2

The offset is added to y too. It represents read noise, or the floor that errors in A add to
readings near zero. The misfit is the sum of the squared residuals; for POISSON it is the deviance
of the quasi-likelihood, on which Gauss-Newton is Fisher scoring. A negative background can make t
negative at a dark reading. Its variance is then |t|, as zero would let it outweigh all the others.
"""

from libc.math cimport copysign, fabs, log, log1p, sqrt
from libc.string cimport memcpy

from grahtp._buffers cimport doubles, squared

import numpy as np

from grahtp import _types

cdef double TINY = _types.TINY


cpdef enum Noise:
    INTENSITY
    AMPLITUDE
    SIGNED_AMPLITUDE
    DECIBEL
    POISSON


cdef class NoiseModel:
    def __init__(self, Noise kind, y, weights, offset, double fading=0):
        cdef Py_ssize_t i, m = len(y)
        cdef const double* given = doubles(y, m)
        cdef const double* weight = NULL
        if weights is not None:
            weight = doubles(weights, m)
        self.code, self.m, self.fading = kind, m, fading
        if isinstance(offset, float):
            self.shift.assign(m, <double>offset)
        else:
            self.shift.resize(m)
            memcpy(self.shift.data(), doubles(offset, m), m * sizeof(double))
        self.seen.resize(m)
        self.root.resize(m)
        self.target.resize(m)
        for i in range(m):
            self.root[i] = sqrt(weight[i]) if weight else 1
            self.seen[i] = given[i] if self.root[i] > 0 else 0
            self.target[i] = transform(kind, self.seen[i] + self.shift[i])
            self.count += self.root[i] > 0
            self.energy += self.seen[i] * self.seen[i]

    def linearise(self, intensity, double background=0):
        """Return the misfit, the residuals and their derivatives by the intensity |u|^2."""
        residual, slope = np.empty(self.m), np.empty(self.m)
        misfit = self.evaluate(doubles(intensity, self.m), background,
                               <double*>doubles(residual, self.m), <double*>doubles(slope, self.m))
        return misfit, residual, slope

    def at_fields(self, fields, double background):
        """Return |u|^2, norm(|u|^2 + background - y) / norm(y), and the results of `linearise`.

        If `fields` has a row for each of several modes, |u|^2 is the sum over them.
        """
        cdef Py_ssize_t i, mode, width = fields.itemsize // sizeof(double)
        cdef Py_ssize_t modes = max(fields.size // max(self.m, 1), 1)
        intensity, residual, slope = np.zeros(self.m), np.empty(self.m), np.empty(self.m)
        cdef const double* u = doubles(fields, width * self.m * modes)
        cdef double* fitted = <double*>doubles(intensity, self.m)
        for mode in range(modes):
            for i in range(self.m):
                fitted[i] += squared(u, mode * self.m + i, width)
        misfit = self.evaluate(fitted, background, <double*>doubles(residual, self.m),
                               <double*>doubles(slope, self.m))
        return intensity, self.relative_residual(fitted, background), misfit, residual, slope

    def amplitude_variances(self, intensity, double level):
        """Return the variance of each amplitude, given its intensity and the level of the noise.

        The intensity is raised by half a standard deviation, since zero has a finite variance.
        """
        cdef const double* given = doubles(intensity, self.m)
        result = np.zeros(self.m)
        cdef double* out = <double*>doubles(result, self.m)
        cdef double t, slope
        cdef Py_ssize_t i
        for i in range(self.m if level else 0):
            t = max(given[i], 0) + sqrt(level) / 2
            slope = self.root[i] * derivative(self.code, t + self.shift[i])
            if self.code == POISSON:
                slope = self.root[i] / sqrt(variance(t + self.shift[i], self.fading))
            out[i] = level / (4 * t * slope * slope)
        return result

    def negative_log_likelihood(self, intensity, double background=0):
        """Return -log p(y) at the likeliest noise level, up to a constant that all models share."""
        cdef const double* fitted = doubles(intensity, self.m)
        cdef Py_ssize_t i
        cdef double t, residual, stretch, total = 0, product = 1, logarithm = 0
        for i in range(self.m):
            if self.root[i] == 0:
                continue
            t = fitted[i] + (background + self.shift[i])
            if self.code == POISSON:
                stretch = self.root[i] / sqrt(variance(t, self.fading))
                residual = stretch * (t - self.target[i])
            else:
                stretch = self.root[i] * derivative(self.code, self.seen[i] + self.shift[i])
                residual = self.root[i] * difference(self.code, t, self.target[i])
            total += residual * residual
            product *= stretch  # a logarithm is taken only before it would overflow or underflow
            if not TINY < product < 1 / TINY:
                logarithm, product = logarithm + log(product), 1
        return self.count / 2.0 * log(total / self.count + TINY) - logarithm - log(product)

    cdef double evaluate(self, const double* intensity, double background, double* residual,
                         double* slope) noexcept nogil:
        cdef Py_ssize_t i
        cdef double t, misfit = 0
        cdef int kind = self.code
        cdef const double *root = self.root.data()
        cdef const double *shift = self.shift.data()
        cdef const double *target = self.target.data()
        if kind == POISSON:
            for i in range(self.m):
                t = intensity[i] + (background + shift[i])
                slope[i] = root[i] / sqrt(variance(t, self.fading))
                residual[i] = slope[i] * (t - target[i])
                misfit += root[i] * root[i] * deviance(max(t, TINY), max(target[i], TINY), self.fading)
                misfit -= root[i] * root[i] * 2 * min(t, 0)
                if target[i] < 0 < shift[i] < t:  # read noise; this keeps the slope of the deviance
                    misfit -= root[i] * root[i] * 2 * target[i] * log(t / shift[i])
            return misfit
        for i in range(self.m):
            t = intensity[i] + (background + shift[i])
            residual[i] = root[i] * difference(kind, t, target[i])
            slope[i] = root[i] * derivative(kind, t)
            misfit += residual[i] * residual[i]
        return misfit

    cdef double relative_residual(self, const double* intensity, double background) noexcept nogil:
        """Return norm(intensity + background - y) / norm(y), over the readings in use."""
        cdef Py_ssize_t i
        cdef double miss, total = 0
        for i in range(self.m):
            miss = intensity[i] + background - self.seen[i] if self.root[i] > 0 else 0
            total += miss * miss
        return sqrt(total / (self.energy + TINY))


cdef inline double transform(int kind, double t) noexcept nogil:
    if kind == AMPLITUDE:
        return sqrt(max(t, TINY))
    if kind == SIGNED_AMPLITUDE:
        return copysign(sqrt(max(fabs(t), TINY)), t)
    return max(t, TINY) if kind == DECIBEL else t


cdef inline double difference(int kind, double t, double target) noexcept nogil:
    if kind == DECIBEL:
        return log(max(t, TINY) / target)
    return transform(kind, t) - target


cdef inline double derivative(int kind, double t) noexcept nogil:
    if kind == INTENSITY:
        return 1
    return (1 if kind == DECIBEL else 0.5) / fabs(transform(kind, t))


cdef inline double variance(double t, double fading) noexcept nogil:
    return max(fabs(t), TINY) * (1 + fading * max(t, 0))


cdef inline double deviance(double t, double seen, double fading) noexcept nogil:
    """Return twice the integral of (u - seen) / variance(u) from seen to t."""
    cdef double excess = (t - seen) / seen, share = fading * seen / (1 + fading * seen)
    if fabs(excess) < 1e-4:  # the logarithms would cancel; their series does not
        return seen * excess * excess * (1 - share) * (
            1 - excess * (2 * (1 + share) / 3 - excess * (1 + share + share * share) / 2))
    if fading:
        return 2 * seen * (log1p(share * excess) / share - log(t / seen))
    return 2 * (t - seen - seen * log(t / seen))
