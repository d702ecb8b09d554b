# Low-precision copies of A for choosing columns: 32 or 8 bits per real number, or its sign alone.

from libcpp.vector cimport vector

ctypedef const float* PlanePointer

cdef Py_ssize_t SIGN_BAND_ROWS = 16  # rows that are converted to double together


cdef Matrix transposed(Matrix A) noexcept nogil:
    A.m, A.n, A.row_major = A.n, A.m, not A.row_major
    return A


cdef Matrix lines_of(array) except *:
    cdef Matrix A
    view_bytes_too(array, &A)
    if not array[0].flags.c_contiguous:
        raise ValueError("the rows must be contiguous")
    A.stride = array.strides[0]
    return A


cdef Matrix room_for(out, Py_ssize_t m, Py_ssize_t n, bint is_complex) except *:
    if out.shape != (m, n, parts(is_complex)) or out.dtype != np.int8 or not out.flags.writeable:
        raise ValueError(f"the copy must be of signed bytes, of shape {(m, n, parts(is_complex))}")
    return lines_of(out)


def round_rows(array, double gain, out):
    """Set out = gain * array, rounded and clipped to bytes. Return whether the array is finite."""
    cdef Matrix A = lines_of(array), copy = room_for(out, A.m, A.n, A.is_complex)
    cdef Py_ssize_t i
    cdef bint finite = True
    with nogil:
        for i in range(A.m):
            finite &= loops().round_line(A.data + i * A.stride, <Entry>A.is_single,
                                         parts(A.is_complex) * A.n, gain,
                                         <int8_t*>(copy.data + i * copy.stride))
    return finite


def transpose_rounded(array, out):
    """Fill `out` with the transpose of a rounded copy."""
    cdef Matrix A = lines_of(array), copy = room_for(out, A.n, A.m, A.is_complex)
    if A.is_single != ROUNDED:
        raise TypeError("only a rounded copy can be transposed")
    with nogil:
        transpose_bytes(A.data, A.stride, A.m, A.n, A.is_complex, <char*>copy.data, copy.stride)


cdef class SignBits:
    """The signs of some rows of an array, for comparing its columns by population count."""

    cdef Signs signs
    cdef object words

    def __cinit__(self, array, rows, bint real):
        cdef Matrix A
        view_bytes_too(array, &A)
        cdef Py_ssize_t i, first = 0, count = len(rows), width = parts(A.is_complex)
        cdef const Py_ssize_t* at = indices_below(rows, count, A.m)
        if not 0 < count <= MOST_SIGNS:
            raise IndexError(f"the rows must be 1 to {MOST_SIGNS} of the matrix's {A.m}")
        cdef Py_ssize_t size = (count + 31) // 32 * width * A.n + PLANE_GRAIN, length = width * A.n
        cdef Py_ssize_t band = 1 if A.row_major else SIGN_BAND_ROWS
        self.words, wide = zeros(size, np.uint32), empty(band * length)
        cdef uint32_t* words = <uint32_t*>contents(self.words, size, sizeof(uint32_t), b"IL")
        cdef double* widened = <double*>doubles(wide, band * length)
        self.signs = Signs(words, count, A.n, A.is_complex, real or not A.is_complex)
        cdef bint in_place = A.row_major and A.is_single == IN_DOUBLE
        A = transposed(A)
        with nogil:
            while first < count:
                band = min(band, count - first)
                if in_place:
                    widened = <double*>(A.data + at[first] * A.stride)
                else:
                    gather(&A, NULL, A.m, at + first, band, widened, length)
                for i in range(first, first + band):
                    loops().add_signs(widened + (i - first) * length, A.m, A.is_complex, i % 32,
                                      words + i // 32 * length)
                first += band

    def best_pairs(self, Py_ssize_t first, Py_ssize_t last):
        """Pair each column from `first` to `last` with the later one most correlated with it.
        Return the pairs, and their squared correlations times the number of rows."""
        first = max(first, 0)
        cdef Py_ssize_t j, count = max(min(last, self.signs.n - 1), first) - first
        pairs, scores = empty((count, 2), INDEX), empty(count)
        cdef Py_ssize_t* pair = <Py_ssize_t*>indices(pairs, 2 * count)
        cdef double* score = <double*>doubles(scores, count)
        with nogil:
            for j in range(count):
                pair[2 * j] = first + j
                pair[2 * j + 1] = loops().best_partner(self.signs, first + j, score + j)
        return pairs, scores


def planes_step(const float[:, ::1] planes, values, const float[::1] amplitude, double variance):
    """Return the misfit and B^H (E[field] - B v), to test the three kernels on planes."""
    cdef Py_ssize_t j, k = planes.shape[0], length = amplitude.shape[0]
    cdef bint real = values.dtype.kind != "c", is_complex = planes.shape[1] > length
    if length % PLANE_GRAIN or planes.shape[1] != parts(is_complex or not real) * length:
        raise ValueError("the planes do not go with the amplitudes")
    aligned(sizeof(float), &planes[0, 0], &amplitude[0])
    cdef vector[PlanePointer] columns
    for j in range(k):
        columns.push_back(&planes[j, 0])
    cdef float[::1] u = empty(planes.shape[1], np.float32)
    result = new(k, not real)
    planes_field(columns.data(), k, length, is_complex, doubles(values, parts(not real) * k), real,
                 &u[0])
    misfit = rice_residual(&u[0], &amplitude[0], variance, length, is_complex)
    planes_adjoint(columns.data(), k, length, is_complex, &u[0], real,
                   <double*>doubles(result, parts(not real) * k))
    return misfit, result
