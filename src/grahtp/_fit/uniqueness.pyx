"""A local identifiability test, which shows from a few rows that no other solution is nearby.

What holds for some rows holds for all: a Jacobian of full rank, another column outside its span,
columns that overlap, entries of several moduli and phases. With d unknowns, d + 2 rows are nearly
always enough, so the test is cheap even beside an exact solve. More are read where they are not.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libcpp.vector cimport vector

from grahtp._buffers cimport dot, doubles, indices_below, require, rows_of, squared
from grahtp._core cimport OK, Matrix, adjoint, block, block_adjoint, field, gather
from grahtp._internal cimport IN_SINGLE, ROUNDED, linearise, newton_move, view_bytes_too, view_copy

cdef Py_ssize_t SPARE_ROWS = 2, ROW_GROWTH_FACTOR = 4, RANK_TEST_ATTEMPTS = 3
cdef Py_ssize_t MOST_DEPENDENT_COLUMNS = 64, COMPARED_COLUMNS = 16
cdef double SINGULAR_PIVOT = 1e-7, WEAK_PIVOT = 1e-2  # a pivot's share of its diagonal entry
cdef double EQUAL_ENTRY_TOLERANCE = 1e-5  # for moduli and phases, which may be in single precision
cdef double ZERO_DOUBLE = 1e-9, ZERO_SINGLE = 1e-6
# Five standard deviations of the rounding to bytes, squared. For a real signal one column in twenty
# comes that near to zero by chance, so those get a second probe before any is fetched.
cdef double QUANTISATION_BOUND = 25 / 12.0


def has_one_modulus(array):
    """Return whether the entries of each row have equal moduli, judging by a small sample."""
    cdef Matrix A
    view_bytes_too(array, &A)
    require(A.m > 0 and A.n > 0, "the matrix is empty")
    cdef Py_ssize_t i, j, width = 1 + A.is_complex
    cdef Py_ssize_t[2] rows = [0, A.m // 2]
    cdef double[4] first, other
    gather(&A, rows, 2, rows, 1, first, 4)
    for i in range(1, min(A.n, COMPARED_COLUMNS)):
        j = i * (A.n // min(A.n, COMPARED_COLUMNS))
        gather(&A, rows, 2, &j, 1, other, 4)
        for j in range(2):
            if not (fabs(squared(other, j, width) / squared(first, j, width) - 1)
                    <= EQUAL_ENTRY_TOLERANCE):
                return False
    return True


def looks_unique(in_memory, support, values, bint real, bint full, bint flat=False):
    """Return True if the solution is locally unique. False means only that the test is undecided.

    `full` means that the solution may have no further entry. `flat` means that the caller has ruled
    out the ambiguities of a unimodular matrix.
    """
    array, in_use, rounded = in_memory
    cdef Matrix A, rough
    view_bytes_too(array, &A)
    rough = A
    if rounded is not None:
        view_copy(rounded.by_rows, &A, &rough)
    cdef Py_ssize_t k = len(support), m = A.m if in_use is None else len(in_use)
    cdef const Py_ssize_t* rows = rows_of(in_use, m, A.m)
    cdef const Py_ssize_t* at = indices_below(support, k, A.n)
    cdef const double* v = doubles(values, (2 - real) * k)
    cdef bint unique = k and (real or A.is_complex)
    with nogil:
        unique = unique and look(&A, &rough, rows, m, at, v, k, real, full, flat)
    return unique


cdef bint look(const Matrix* A, const Matrix* rough, const Py_ssize_t* rows, Py_ssize_t m,
               const Py_ssize_t* support, const double* v, Py_ssize_t k, bint real, bint full,
               bint flat) noexcept nogil:
    cdef Py_ssize_t j, turn, parts = 2 - real, width = 1 + A.is_complex
    cdef Py_ssize_t count = parts * k + SPARE_ROWS
    cdef vector[double] store, r, g
    cdef vector[Py_ssize_t] dependent, earlier
    cdef Matrix B
    cdef bint blurred, swept = False
    cdef double least, zero = ZERO_SINGLE if A.is_single == IN_SINGLE else ZERO_DOUBLE
    g.resize(parts * A.n)
    for turn in range(RANK_TEST_ATTEMPTS):
        count = min(count * (ROW_GROWTH_FACTOR if turn else 1), m)
        store.resize(width * count * k)
        r.resize(width * count)
        gather(A, rows, count, support, k, store.data(), width * count)
        B = block(store.data(), count, k, width * count, A.is_complex)
        if not is_generic(store.data(), count, k, width, real, flat):
            continue
        if not null_probe(&B, v, real, 1, r.data()):
            continue
        if not swept:
            blurred = rough.is_single == ROUNDED and count < m
            if adjoint(rough if blurred else A, rows, count, r.data(), real, g.data(), 1) != OK:
                return False
            least = (QUANTISATION_BOUND * dot(r.data(), r.data(), width * count) if blurred
                     else zero * zero)
            for j in range(k):
                g[parts * support[j]] = INFINITY
            for j in range(A.n):
                if squared(g.data(), j, parts) < least:
                    dependent.push_back(j)
            if blurred and real and null_probe(&B, v, real, 2, r.data()):
                if adjoint(rough, rows, count, r.data(), real, g.data(), 1) != OK:
                    return False
                least = QUANTISATION_BOUND * dot(r.data(), r.data(), width * count)
                earlier.swap(dependent)
                for j in earlier:
                    if g[j] * g[j] < least:
                        dependent.push_back(j)
        else:
            earlier.swap(dependent)
            dependent.clear()
            for j in earlier:
                gather(A, rows, count, &j, 1, store.data(), width * count)
                B.n = 1
                block_adjoint(&B, r.data(), real, g.data())
                if squared(g.data(), 0, parts) < zero * zero:
                    dependent.push_back(j)
        swept = True
        if dependent.empty():
            return True
    # A column of zeros is in every span, but cannot replace an entry.
    if not (swept and full) or <Py_ssize_t>dependent.size() > MOST_DEPENDENT_COLUMNS:
        return False
    store.resize(width * m)
    for j in dependent:
        gather(A, rows, m, &j, 1, store.data(), width * m)
        if dot(store.data(), store.data(), width * m) != 0:
            return False
    return True


cdef bint is_generic(const double* B, Py_ssize_t count, Py_ssize_t k, Py_ssize_t width,
                     bint real, bint flat) noexcept nogil:
    """Return whether the first column has several moduli, overlaps the others and, for a complex
    signal, varies in phase against the last. If not, a shift, sign or conjugate may fit too."""
    cdef Py_ssize_t i, j, overlap
    cdef const double* last = B + (k - 1) * width * count
    cdef bint varied = flat, angled = real or k == 1
    cdef double first = squared(B, 0, width), re, im, re0 = 0, im0 = 0
    for i in range(count):
        varied |= fabs(squared(B, i, width) - first) > EQUAL_ENTRY_TOLERANCE * first
    for i in range(0 if angled else count):
        re = B[2 * i] * last[2 * i] + B[2 * i + 1] * last[2 * i + 1]
        im = B[2 * i] * last[2 * i + 1] - B[2 * i + 1] * last[2 * i]
        angled |= fabs(re * im0 - im * re0) > EQUAL_ENTRY_TOLERANCE * fabs(re * re0 + im * im0)
        if re0 == 0 and im0 == 0:
            re0, im0 = re, im
    for j in range(1, k):
        overlap = 0
        for i in range(count):
            overlap += squared(B, i, width) * squared(B + j * width * count, i, width) > 0
        if overlap < 3 - real:
            return False
    return varied and angled


cdef bint null_probe(const Matrix* B, const double* v, bint real, unsigned long long state,
                     double* r) noexcept nogil:
    """Fill r so that a^H r is 0 only if column a adds nothing to the span of the Jacobian, and
    about 1 for a typical one. `state` seeds it. Return False if the Jacobian is singular."""
    cdef Py_ssize_t i, j, turn, m = B.m, width = 1 + B.is_complex, size = (2 - real) * B.n
    cdef int projections = 1
    cdef vector[double] space
    space.resize(2 * width * m + 2 * m + size * (size + 1))
    cdef double* q = space.data()
    cdef double* u = q + width * m
    cdef double* z = u + width * m
    cdef double* norms = z + m
    cdef double* move = norms + m
    cdef double* H = move + size
    cdef double total, weight
    field(B, v, real, u)
    for i in range(m):
        for j in range(B.n):
            norms[i] += squared(<const double*>(B.data + j * B.stride), i, width)
        weight = sqrt(norms[i] * B.n * squared(u, i, width))
        for j in range(width * i, width * (i + 1)):
            q[j] = u[j] * B.n / weight if weight > 0 else 0
        state = state * 6364136223846793005ULL + 1442695040888963407ULL
        z[i] = (state >> 11) / 2.0 ** 52 - 1
    if linearise(B, q, v, real, False, NULL, H) != OK:
        return False
    for i in range(size):
        total = 0
        for j in range(i + 1):
            total += H[j * size + i] * H[j * size + i]
        if not H[i * (size + 1)] * H[i * (size + 1)] > SINGULAR_PIVOT * total:
            return False
        if H[i * (size + 1)] * H[i * (size + 1)] < WEAK_PIVOT * total:
            projections = 2  # the second removes the rounding error of the first
    for turn in range(projections + 1):
        for j in range(width * m):
            r[j] = q[j] * z[j >> (width - 1)]
        if turn < projections:
            newton_move(B, H, r, real, move)
            field(B, move, real, u)
            for i in range(m):
                z[i] -= dot(q + width * i, u + width * i, width)
    return True
