"""The sums over the readings behind the verdict and the test for outliers.

They are compiled because on a small problem each line of NumPy would cost as much as a fit.
`intensity` is |A x|^2, and `energy` holds the energy of each row of A, with mean 1.
"""

from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy, memset
from libcpp.algorithm cimport sort
from libcpp.pair cimport pair
from libcpp.vector cimport vector

from grahtp._buffers cimport dot, doubles, optional, require
from grahtp._problem.noise_model cimport NoiseModel

from grahtp import _types
from grahtp.sensing import protocol

cdef double TINY = _types.TINY, ROUND_OFF = protocol.ROUND_OFF
cdef double WEIGHT_INTENSITY_FLOOR = 0.3  # of its row's mean; weights use at least this intensity
cdef double DEPENDENT_SHARE = 1e-12  # of a regressor's energy, outside the span of the others
cdef double ZERO_INTENSITY = 1e-20, EQUAL_READING_TOLERANCE = 1e-10


def peak_miss(y, weights, intensity, double background):
    """Return the largest whitened |y - intensity - background|, over their mean."""
    cdef Py_ssize_t i, m = len(y)
    cdef const double* seen = doubles(y, m)
    cdef const double* fitted = doubles(intensity, m)
    cdef const double* weight = optional(weights, m)
    cdef double miss, peak = 0, total = 0
    for i in range(m):
        miss = fabs(seen[i] - fitted[i] - background) * (sqrt(weight[i]) if weight else 1)
        peak, total = max(peak, miss), total + miss
    return peak * m / (total + TINY)


def peak_residual(NoiseModel noise not None, intensity):
    """Return the largest whitened residual under a noise model, over their mean size."""
    cdef vector[double] residual = residuals(noise, doubles(intensity, noise.m), 0)
    cdef double miss, peak = 0, total = 0
    for miss in residual:
        peak, total = max(peak, fabs(miss)), total + fabs(miss)
    return peak * noise.count / (total + TINY)


def kurtosis(NoiseModel noise not None, intensity, double background):
    """Return the kurtosis of the residuals over a Gaussian's, leaving out readings of zero."""
    cdef const double* fitted = doubles(intensity, noise.m)
    cdef vector[double] residual = residuals(noise, fitted, background)
    cdef Py_ssize_t i, count = 0
    cdef double second = 0, fourth = 0
    for i in range(noise.m):
        if residual[i] != 0 and fitted[i] + fabs(noise.seen[i]) > ROUND_OFF:
            count += 1
            second, fourth = second + residual[i] ** 2, fourth + (residual[i] ** 2) ** 2
    return count * fourth / (3 * second * second + TINY)


def unexplained(NoiseModel noise not None, weights, intensity, double background, energy, double least):
    """Return the share of the amplitudes' scatter that a fit leaves, and the share of rows used.

    The scatter is about what the row energies alone predict, over rows of energy at least `least`.
    """
    cdef Py_ssize_t i, bright = 0, m = noise.m
    cdef const double* fitted = doubles(intensity, m)
    cdef const double* row = doubles(energy, m)
    cdef const double* weight = optional(weights, m)
    cdef double w, seen, miss = 0, squares = 0, along = 0, norm = TINY
    for i in range(m):
        bright += row[i] >= least
        if row[i] >= least and noise.root[i] > 0:
            w = (weight[i] if weight else 1) / row[i]
            seen = sqrt(max(noise.seen[i] - background, 0))
            miss += w * (sqrt(fitted[i]) - seen) * (sqrt(fitted[i]) - seen)
            squares += w * seen * seen
            along += w * seen * sqrt(row[i])
            norm += w * row[i]
    return miss / (max(squares - along * along / norm, 0) + TINY), bright / <double>m


def missing_intensity(NoiseModel noise not None, intensity, energy):
    """Return the share of the signal's energy that a fit lacks, and its standard error.

    Missing signal adds intensity where the fit predicts none, which zero-mean noise does not. So
    the residual is regressed on the fit and on the row energies, whose coefficient gives the share.
    """
    cdef Py_ssize_t i, m = noise.m
    cdef const double* fitted = doubles(intensity, m)
    cdef const double* row = doubles(energy, m)
    cdef double level = mean_intensity(noise, fitted, row)
    cdef vector[double] raised, unused, root
    raised.resize(m)
    unused.resize(m)
    root.resize(m)
    for i in range(m):
        raised[i] = max(fitted[i], WEIGHT_INTENSITY_FLOOR * level * row[i])
    noise.evaluate(raised.data(), 0, unused.data(), root.data())
    cdef Regression sums = Regression(0, 0, 0, 0, 0, 0)
    for i in range(m):
        observe(&sums, root[i], fitted[i], row[i], noise.seen[i] - fitted[i])
    return coefficient(&sums, noise.count, level)


def term_scores(NoiseModel noise not None, intensity, double background, bint has_background,
                fields, Py_ssize_t blocks, strides):
    """Return the squared residuals of a plain fit, and how much of them each term would explain:
    a background, a reference, a power for each of `blocks` equal runs of readings, and a blur.

    The blur mixes readings that are `strides` apart. The scale of x, and any background, are free.
    """
    cdef Py_ssize_t i, j, k, block, stride, m = noise.m, width = fields.itemsize // sizeof(double)
    cdef const double* fitted = doubles(intensity, m)
    cdef const double* u = doubles(fields, width * m)
    cdef vector[Py_ssize_t] apart = strides
    cdef vector[double] residual, slope
    cdef double[6][6] gram
    cdef double[6] row  # the scale, the background, the reference's two parts, the blur, the miss
    cdef double along, size, by_blocks = 0
    if not 0 < blocks <= m or any([not 0 < step <= m for step in strides]):
        raise ValueError("the blocks and strides do not go with the readings")
    residual.resize(m)
    slope.resize(m)
    noise.evaluate(fitted, background, residual.data(), slope.data())
    memset(gram, 0, sizeof(gram))
    for block in range(blocks):
        along, size = gram[0][5], gram[0][0]
        for i in range(block * m // blocks, (block + 1) * m // blocks):
            row[0], row[1], row[2], row[4] = fitted[i], 1, u[width * i], 0
            row[3] = u[width * i + width - 1] * (width - 1)
            for stride in apart:
                row[4] += fitted[i - stride * (i >= stride)] + fitted[i + stride * (i + stride < m)]
            for j in range(5):
                row[j] *= slope[i]
            row[5] = residual[i]
            for j in range(6):
                for k in range(j, 6):
                    gram[j][k] += row[j] * row[k]
        by_blocks += (gram[0][5] - along) ** 2 / (gram[0][0] - size + TINY)
    for j in range(6):
        for k in range(j):
            gram[j][k] = gram[k][j]
    by_blocks -= swept(gram, 0)
    of_background = swept(gram, 1) if has_background else explained(gram, 1)
    of_blur, total = explained(gram, 4), gram[5][5]
    return total, of_background, swept(gram, 2) + explained(gram, 3), by_blocks, of_blur


cdef double explained(double[6][6] gram, int j) noexcept:
    """Return how much of the last vector of a Gram matrix its vector j explains."""
    return gram[j][5] * gram[j][5] / gram[j][j] if gram[j][j] > ROUND_OFF * gram[5][5] else 0


cdef double swept(double[6][6] gram, int j) noexcept:
    """Do as `explained`, and project vector j out of those that follow it."""
    cdef double gain = explained(gram, j)
    cdef int i, k
    for i in range(j + 1, 6 if gram[j][j] > 0 else 0):
        for k in range(j + 1, 6):
            gram[i][k] -= gram[i][j] * gram[j][k] / gram[j][j]
    return gain


def regression(rows):
    """Regress the last of a few rows on the others, leaving out any that depend on earlier ones.

    Return the sum of squares that is left before each regressor enters, and after the last; and
    that one's coefficient, with its variance for noise of variance 1.
    """
    cdef Py_ssize_t i, j, l, k = len(rows), m = rows.shape[1], last = k - 1
    cdef const double* given = doubles(rows, k * m)
    require(k > 1, "a regression needs a regressor")
    cdef vector[double] gram, own
    cdef double pivot = 0
    gram.resize(k * k)
    for j in range(k):
        for i in range(j, k):
            gram[j * k + i] = dot(given + j * m, given + i * m, m)
        own.push_back(gram[j * k + j])
    left = [gram[k * k - 1]]
    for j in range(last):
        pivot = gram[j * k + j] if gram[j * k + j] > DEPENDENT_SHARE * own[j] else INFINITY
        for i in range(j + 1, k):
            for l in range(i, k):
                gram[i * k + l] -= gram[j * k + i] * gram[j * k + l] / pivot
        left.append(max(gram[k * k - 1], 0))
    return left, gram[(last - 1) * k + last] / pivot, 1 / pivot


def repeats(NoiseModel noise not None, intensity):
    """Count the readings that repeat a nonzero fitted intensity, and those that repeat y too."""
    cdef Py_ssize_t i, earlier, count = 0, copies = 0, bits = 2
    cdef const double* fitted = doubles(intensity, noise.m)
    while 1 << bits < 2 * noise.m:
        bits += 1
    cdef vector[Py_ssize_t] table
    table.assign(1 << bits, -1)
    cdef uint64_t slot, last = table.size() - 1
    for i in range(noise.m):
        if noise.root[i] == 0 or not fitted[i] > ZERO_INTENSITY:
            continue
        slot = leading_bits(fitted[i]) * 0x9E3779B97F4A7C15ULL >> (64 - bits)
        while table[slot] >= 0 and leading_bits(fitted[table[slot]]) != leading_bits(fitted[i]):
            slot = (slot + 1) & last
        earlier, table[slot] = table[slot], i
        if earlier >= 0:
            count += 1
            copies += (fabs(noise.seen[i] - noise.seen[earlier])
                       <= EQUAL_READING_TOLERANCE * fabs(noise.seen[i]))
    return count, copies


def shared_by_repeats(NoiseModel noise not None, intensity, double background):
    """Return an analysis of variance of the residuals, in groups of equal fitted intensity: the sum
    of squares between the groups, the total, and the counts of groups and of readings."""
    cdef const double* fitted = doubles(intensity, noise.m)
    cdef vector[double] residual = residuals(noise, fitted, background)
    cdef vector[pair[float, double]] ordered
    cdef Py_ssize_t i, first = 0, groups = 0
    cdef double shared = 0, total = TINY, within = 0
    for i in range(noise.m):
        if noise.root[i] > 0 and fitted[i] > ROUND_OFF and isfinite(residual[i]):
            ordered.push_back(pair[float, double](fitted[i], residual[i]))
    sort(ordered.begin(), ordered.end())
    cdef Py_ssize_t count = ordered.size()
    for i in range(count):
        within, total = within + ordered[i].second, total + ordered[i].second ** 2
        if i + 1 == count or ordered[i + 1].first != ordered[i].first:
            shared += within * within / (i + 1 - first)
            first, within, groups = i + 1, 0, groups + 1
    return shared, total, groups, count


def ties_and_levels(y, intensity, double background, double tied):
    """Return how many ratios of reading to fitted intensity equal another to within `tied`, among
    distinct fitted intensities, and how many distinct readings there are."""
    cdef Py_ssize_t i, m = len(y), ties = 0
    cdef const double* seen = doubles(y, m)
    cdef const double* fitted = doubles(intensity, m)
    cdef vector[double] ratios
    cdef vector[uint32_t] distinct_fits, levels
    cdef Py_ssize_t distinct = 0
    for i in range(m):
        distinct += is_new(seen[i], levels, m)
        if fitted[i] > ROUND_OFF and is_new(fitted[i], distinct_fits, m) and isfinite(fitted[i]):
            ratios.push_back((seen[i] - background) / fitted[i])
    sort(ratios.begin(), ratios.end())
    for i in range(1, <Py_ssize_t>ratios.size()):
        ties += ratios[i] - ratios[i - 1] < tied * ratios[i]
    return ties, distinct


cdef int is_new(float value, vector[uint32_t]& table, Py_ssize_t most) except -1:
    """Insert a value in a hash table sized for `most` values, and return whether it was new."""
    cdef uint32_t key, vacant = 0xFFFFFFFFU  # the bits of a NaN
    if table.empty():
        table.assign(2 * most + 1, vacant)
    memcpy(&key, &value, sizeof(float))
    cdef size_t slot = (<uint64_t><uint32_t>(key * 0x9E3779B9U) * table.size()) >> 32
    while table[slot] != vacant and table[slot] != key:
        slot = slot + 1 if slot + 1 < table.size() else 0
    vacant, table[slot] = table[slot], key
    return vacant != key


cdef vector[double] residuals(NoiseModel noise, const double* intensity, double background):
    cdef vector[double] residual, slope
    residual.resize(noise.m)
    slope.resize(noise.m)
    noise.evaluate(intensity, background, residual.data(), slope.data())
    return residual


cdef inline uint64_t leading_bits(double value) noexcept:
    """Return the bits of about the first twelve digits, which round-off seldom reaches."""
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(double))
    return (bits + 0x555) >> 12


cdef double mean_intensity(NoiseModel noise, const double* intensity, const double* energy) noexcept:
    cdef Py_ssize_t i
    cdef double total = TINY, rows = TINY
    for i in range(noise.m):
        if noise.root[i] > 0:
            total, rows = total + intensity[i], rows + energy[i]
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


cdef (double, double) coefficient(const Regression* sums, Py_ssize_t count, double unit) noexcept:
    """Return the regression coefficient of b and its standard error, both divided by `unit`."""
    cdef double norm = max(sums.bb - sums.ab * sums.ab / sums.aa, 1e-14 * sums.bb) + TINY
    cdef double slope = (sums.bt - sums.ab * sums.at / sums.aa) / norm
    return slope / unit, sqrt(sums.tt / count / norm) / unit
