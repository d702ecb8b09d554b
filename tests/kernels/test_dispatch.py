"""A build that lost its vector loops would pass every other test."""

import sys

import pytest

from grahtp import kernels


def test_every_instruction_set_of_the_processor_is_offered():
    found = pytest.importorskip("numpy._core._multiarray_umath").__cpu_features__
    offered = kernels.instruction_sets()
    assert ("avx2" in offered) == bool(found.get("AVX2") and found.get("FMA3"))
    if sys.platform != "darwin":  # which reports AVX-512 only after its first use
        assert ("avx512" in offered) == bool(found.get("AVX512_SKX"))
    assert offered[-1] == "portable"
