# Arrays in and out of compiled code. Every `def` takes its pointers from here, where types, lengths
# and indices are checked. Making a memoryview would take as long as a small Gauss-Newton step.

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from libc.string cimport memcpy, strchr

cdef extern from "Python.h":
    bint PY_LITTLE_ENDIAN


cdef inline int require(bint condition, str complaint) except -1:
    if not condition:
        raise ValueError(complaint)
    return 0


cdef inline const char* native(const char* format) noexcept:
    """Return a buffer's format without any prefix for the native byte order."""
    return format + (format[0] == (c'<' if PY_LITTLE_ENDIAN else c'>'))


cdef inline const void* contents(array, Py_ssize_t count, Py_ssize_t size,
                                 const char* formats) except NULL:
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef const void* data = buffer.buf
    cdef const char* kind = native(buffer.format)
    cdef bint paired = kind[0] == c'Z'
    cdef bint fits = (buffer.len == count * size and buffer.itemsize == size << paired
                      and strchr(formats, kind[paired]) != NULL)
    PyBuffer_Release(&buffer)
    if not fits:
        came = getattr(array, "dtype", type(array).__name__), getattr(array, "shape", ())
        raise ValueError(f"a kernel needs {count} aligned numbers of type '{chr(formats[0])}', "
                         f"but got {came[0]} of shape {came[1]}")
    return data


cdef inline const double* doubles(array, Py_ssize_t count) except NULL:
    """Return a pointer to a contiguous array, valid while it lives. A complex entry counts as 2."""
    return <const double*>contents(array, count, sizeof(double), b"d")


cdef inline const double* optional(array, Py_ssize_t count) except? NULL:
    """Do as `doubles`, but return NULL for None."""
    if array is None:
        return NULL
    return doubles(array, count)


cdef inline const Py_ssize_t* indices(array, Py_ssize_t count) except NULL:
    return <const Py_ssize_t*>contents(array, count, sizeof(Py_ssize_t), b"lqi")


cdef inline const Py_ssize_t* indices_below(array, Py_ssize_t count, Py_ssize_t n) except NULL:
    cdef const Py_ssize_t* at = indices(array, count)
    cdef Py_ssize_t i
    for i in range(count):
        if <size_t>at[i] >= <size_t>n:
            raise IndexError(f"index {at[i]} is not among 0 to {n - 1}")
    return at


cdef inline const Py_ssize_t* rows_of(rows, Py_ssize_t count, Py_ssize_t m) except? NULL:
    """Return a pointer to `count` row indices below m, or NULL for None, which means all rows."""
    require(count > 0, "a kernel needs at least one row")
    if rows is not None:
        return indices_below(rows, count, m)
    if count != m:
        raise ValueError(f"the matrix has {m} rows, but the vector has {count}")
    return NULL


cdef inline object filled(array, const void* source):
    """Fill a new array with bytes copied from `source`, and return it."""
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_WRITABLE)
    if buffer.len:
        memcpy(buffer.buf, source, buffer.len)
    PyBuffer_Release(&buffer)
    return array


cdef inline double dot(const double* a, const double* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double even = a[count - 1] * b[count - 1] if count & 1 else 0, odd = 0  # two sums overlap
    for i in range(count // 2):
        even += a[2 * i] * b[2 * i]
        odd += a[2 * i + 1] * b[2 * i + 1]
    return even + odd


cdef inline double squared(const double* values, Py_ssize_t i, Py_ssize_t parts) noexcept nogil:
    """Return |values[i]|^2, where an entry is real (one part) or complex (two)."""
    if parts == 1:
        return values[i] * values[i]
    return values[2 * i] * values[2 * i] + values[2 * i + 1] * values[2 * i + 1]


cdef inline double radial_variance(const double* v, double xx, double xy, double yy) noexcept nogil:
    """Return the variance of |v| from the covariance of its parts. The global phase adds none."""
    cdef double energy = squared(v, 0, 2)
    return (v[0] * v[0] * xx + 2 * v[0] * v[1] * xy + v[1] * v[1] * yy) / energy if energy else xx
