"""Cython looks here for the functions of _internal.pxd. _core.pyx exports them as `cdef api`."""

from grahtp._core import __pyx_capi__  # type: ignore[attr-defined] # noqa: F401
