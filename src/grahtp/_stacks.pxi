# The pointwise steps on a stack of runs, one in each row of floats. _simd/messages.h has the
# formulas, _simd/cosines.h those of the image prior, and _simd/projections.h those of one pattern.


cdef int agree(bint shapes_fit) except -1:
    return require(shapes_fit, "the arrays of a stack do not go together")


cdef int aligned(size_t size, const void* a, const void* b=NULL, const void* c=NULL) except -1:
    """Raise ValueError unless the pointers are aligned, which a memoryview does not check."""
    return require((<size_t>a | <size_t>b | <size_t>c) % size == 0, "an array is not aligned")


cdef bint holds_complex(const float[:, ::1] fields, const float[:, ::1] readings,
                        const float[:, ::1] others, Py_ssize_t runs) except -1:
    cdef Py_ssize_t m = readings.shape[1]
    agree(fields.shape[0] == readings.shape[0] == others.shape[0] == runs)
    agree(others.shape[1] == m > 0 and fields.shape[1] in (m, 2 * m))
    aligned(sizeof(float), &fields[0, 0], &readings[0, 0], &others[0, 0])
    return fields.shape[1] > m


def observed_variances(const float[:, ::1] guess, const double[::1] variance,
                       const float[:, ::1] amplitude, const float[:, ::1] noise):
    """Return for each run the error variance of its guess at the fields, from the misfit."""
    cdef Py_ssize_t run, runs = variance.shape[0]
    cdef bint is_complex = holds_complex(guess, amplitude, noise, runs)
    aligned(sizeof(double), &variance[0])
    result = np.empty(runs)
    cdef double[::1] out = result
    with nogil:
        for run in range(runs):
            out[run] = loops().observed_variance(&guess[run, 0], variance[run], &amplitude[run, 0],
                                                 &noise[run, 0], noise.shape[1], is_complex)
    return result


def field_posteriors(const float[:, ::1] guess, const double[::1] variance,
                     const float[:, ::1] amplitude, const float[:, ::1] noise):
    """Return the posterior means, and for each run the posterior variance over the prior one."""
    cdef Py_ssize_t run, runs = variance.shape[0]
    cdef bint is_complex = holds_complex(guess, amplitude, noise, runs)
    aligned(sizeof(double), &variance[0])
    means, shares = np.empty((runs, guess.shape[1]), np.float32), np.empty(runs)
    cdef float[:, ::1] mean = means
    cdef double[::1] share = shares
    with nogil:
        for run in range(runs):
            share[run] = loops().field_posterior(&guess[run, 0], variance[run], &amplitude[run, 0],
                                                 &noise[run, 0], noise.shape[1], is_complex,
                                                 &mean[run, 0])
    return means, shares


def extrinsic(const float[:, ::1] mean, const float[:, ::1] guess, const double[::1] share,
              const double[::1] damping, float[:, ::1] message):
    """Move `message` towards the extrinsic mean, (mean - share guess) / (1 - share)."""
    cdef Py_ssize_t run, count = mean.shape[1]
    agree(mean.shape[0] == guess.shape[0] == share.shape[0] == damping.shape[0] == message.shape[0])
    agree(guess.shape[1] == message.shape[1] == count)
    aligned(sizeof(float), &mean[0, 0], &guess[0, 0], &message[0, 0])
    aligned(sizeof(double), &share[0], &damping[0])
    with nogil:
        for run in range(share.shape[0]):
            loops().extrinsic(&mean[run, 0], &guess[run, 0], share[run], damping[run], count,
                              &message[run, 0])


def in_single(fields, slope, row, target, q, residual):
    """Fill q with 2 slope fields / row at unit mean square, and `residual` with `target` at unit
    norm, both in single precision. Return what each was divided by."""
    cdef Py_ssize_t i, part, m = len(row), width = fields.itemsize // sizeof(double)
    cdef const double* u = doubles(fields, width * m)
    cdef const double* steep = doubles(slope, m)
    cdef const double* scale = doubles(row, m)
    cdef const double* wanted = doubles(target, m)
    cdef float[::1] gain = q.view(np.float32), left = residual
    cdef double[::1] ratio = np.empty(m)
    agree(gain.shape[0] == width * m and left.shape[0] == m)
    aligned(sizeof(float), &gain[0], &left[0])
    cdef double steepness = 0, size = sqrt(dot(wanted, wanted, m)) + 1e-100
    for i in range(m):
        ratio[i] = 2 * steep[i] / scale[i] if scale[i] > 0 else 0
        steepness += ratio[i] * ratio[i] * squared(u, i, width)
    steepness = sqrt(steepness / m) + 1e-100
    for i in range(m):
        left[i] = wanted[i] * (1 / size)
        for part in range(width):
            gain[width * i + part] = u[width * i + part] * ratio[i] * (1 / steepness)
    return steepness, size


def radial_steps(float[:, ::1] fields, const float[:, ::1] q, const float[:, ::1] flat,
                 const float[::1] gradient, float[:, ::1] residual):
    """Take a conjugate-gradient step for each run, in place. Return the step lengths.

    `fields` and `q` have a row for each mode of each run.
    """
    cdef Py_ssize_t run, runs = gradient.shape[0], m = residual.shape[1]
    cdef Py_ssize_t modes = fields.shape[0] // max(runs, 1)
    cdef bint free = flat is not None
    cdef bint is_complex = holds_complex(fields[:runs], residual, flat if free else residual, runs)
    agree(q.shape[0] == fields.shape[0] == runs * modes and q.shape[1] == fields.shape[1])
    aligned(sizeof(float), &q[0, 0], &gradient[0])
    result = np.empty(runs, np.float32)
    cdef float[::1] length = result, scratch = np.empty(m, np.float32)
    cdef const float* along = NULL
    with nogil:
        for run in range(runs):
            if free:
                along = &flat[run, 0]
            length[run] = loops().radial_step(&fields[run * modes, 0], &q[run * modes, 0], along,
                                              gradient[run], m, modes, is_complex, &scratch[0],
                                              &residual[run, 0])
    return result


def shrink_blocks(const float[:, ::1] planes, const float[:, ::1] means, steps, double strictness,
                  double busy):
    """Denoise an image by shrinking the cosine transforms of its blocks, and return their mean.

    The image is one or two flattened planes with noise of variance 1. A block starts at every
    pixel, with strides `steps`. The mean is weighted. `means`, unless None, replace the DC terms.
    """
    cdef Blocks blocks
    cdef Shrinkage rule = Shrinkage(strictness, busy)
    blocks.planes, blocks.length, blocks.axes = planes.shape[0], planes.shape[1], len(steps)
    agree(1 <= planes.shape[0] <= 2 and 1 <= len(steps) <= 3)
    agree(min(steps) > 0 and 3 * sum(steps) < blocks.length)
    agree(means is None or (means.shape[0], means.shape[1]) == (blocks.planes, blocks.length))
    for axis, step in enumerate(sorted(steps)):
        blocks.steps[axis] = step
    blocks.image = &planes[0, 0]
    blocks.means = NULL
    if means is not None:
        blocks.means = &means[0, 0]
    aligned(sizeof(float), blocks.image, blocks.means)
    result = np.zeros((blocks.planes, blocks.length), np.float32)
    totals = np.full(blocks.length, 1e-30, np.float32)
    cdef float[:, ::1] sums = result
    cdef float[::1] weights = totals
    with nogil:
        loops().shrink_blocks(blocks, rule, &sums[0, 0], &weights[0])
    result /= totals
    return result


def keep_largest(const float[:, ::1] signals, const float[::1] allowed, Py_ssize_t s, bint real,
                 bint nonnegative):
    """Project each row onto the signals with s nonzeros, all where the 0/1 mask `allowed` is 1."""
    cdef Py_ssize_t run, n = allowed.shape[0]
    agree(0 < n < 2**31 and signals.shape[1] == parts(not real) * n and s >= 0)
    aligned(sizeof(float), &signals[0, 0], &allowed[0])
    result = np.empty((signals.shape[0], signals.shape[1]), np.float32)
    cdef float[:, ::1] out = result
    cdef float[::1] scores = np.empty(n, np.float32)
    with nogil:
        for run in range(signals.shape[0]):
            loops().keep_largest(&signals[run, 0], &allowed[0], n, s, real, nonnegative, &scores[0],
                                 &out[run, 0])
    return result


def reflect(float[:, ::1] iterates, const float[:, ::1] projections, const float[:, ::1] pattern,
            float reflection, float step, float leak):
    """Take one step of `reflect` in projections.h on each run's spectrum; return the squared gaps.

    It works in place. The rows of `pattern` are the amplitudes, their slack and their background.
    """
    cdef Py_ssize_t run, runs = iterates.shape[0], count = pattern.shape[1]
    agree(projections.shape[0] == runs and pattern.shape[0] == 3)
    agree(iterates.shape[1] == projections.shape[1] == 2 * count > 0)
    aligned(sizeof(float), &iterates[0, 0], &projections[0, 0], &pattern[0, 0])
    cdef Moduli measured = Moduli(&pattern[0, 0], &pattern[1, 0], &pattern[2, 0])
    cdef Relaxation rule = Relaxation(reflection, step, leak)
    result = np.empty(runs)
    cdef double[::1] gaps = result
    with nogil:
        for run in range(runs):
            gaps[run] = loops().reflect(&iterates[run, 0], &projections[run, 0], measured, rule,
                                        count)
    return result
