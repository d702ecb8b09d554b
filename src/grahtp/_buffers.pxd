# Arrays in and out of compiled code. Making a memoryview would take as long as a small
# Gauss-Newton step.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.string cimport memcpy


cdef inline const void* contents(array, Py_ssize_t count, Py_ssize_t size) except NULL:
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS)
    cdef const void* data = buffer.buf
    cdef bint fits = buffer.len == count * size and buffer.itemsize % size == 0
    PyBuffer_Release(&buffer)
    if not fits:
        raise ValueError(f"a kernel needs {count} numbers of {size} bytes, but got {array.dtype} "
                         f"of shape {array.shape}")
    return data


cdef inline const double* doubles(array, Py_ssize_t count) except NULL:
    """The data of a contiguous array, while that lives. A complex entry counts as two doubles."""
    return <const double*>contents(array, count, sizeof(double))


cdef inline const Py_ssize_t* indices(array, Py_ssize_t count) except NULL:
    return <const Py_ssize_t*>contents(array, count, sizeof(Py_ssize_t))


cdef inline object filled(array, const void* source):
    """A new array, with its contents copied from `source`."""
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
    """|values[i]|^2, where an entry has one part or two."""
    if parts == 1:
        return values[i] * values[i]
    return values[2 * i] * values[2 * i] + values[2 * i + 1] * values[2 * i + 1]


cdef inline double radial_variance(const double* v, double xx, double xy, double yy) noexcept nogil:
    """Of the modulus of a complex value, which the global phase does not touch."""
    cdef double energy = squared(v, 0, 2)
    return (v[0] * v[0] * xx + 2 * v[0] * v[1] * xy + v[1] * v[1] * yy) / energy if energy else xx
