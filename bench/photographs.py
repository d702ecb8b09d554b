"""PyWavelets' photographs, with pixels from 0 to 1."""

from functools import cache

import pywt.data

NAMES = ("camera", "ascent", "aero")


@cache
def shrunk(name, side):
    """`side` divides 512."""
    blocks = getattr(pywt.data, name)().reshape(side, 512 // side, side, 512 // side)
    return blocks.mean(axis=(1, 3)) / 255


def detail(rng, side):
    """A random square from one of them, at a random scale."""
    whole = shrunk(str(rng.choice(NAMES)), int(rng.choice([32, 64, 128, 256])))
    top, left = rng.integers(len(whole) - side + 1, size=2)
    return whole[top : top + side, left : left + side].copy()
