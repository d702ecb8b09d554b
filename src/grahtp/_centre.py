"""Locating zero frequency, about which a real object's pattern is symmetric (Friedel's law)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from grahtp._parallel.interrupts import checkpoint
from grahtp._types import TINY, Array

# A centre is tested only if it pairs up this share of the readings, and at least this many.
LEAST_PAIRED_SHARE, FEWEST_SYMMETRIC_PAIRS = 0.25, 12
OPPOSITE_COSINE = -0.1  # below this amplitude-weighted mean cosine, the centre is half a grid away


class Centre(NamedTuple):
    place: Array  # from the corner, within half a grid either way
    symmetric: bool


def found_centre(pattern: Array, known: Array, most_asymmetry: float) -> Centre:
    """Return the centre of symmetry, or without one the brighter of the corner and the middle."""
    grid, amplitudes = np.array(pattern.shape), np.sqrt(np.maximum(pattern, 0), dtype=float) * known
    misses = asymmetry(amplitudes, known * 1.0)
    twice = np.array(np.unravel_index(misses.argmin(), misses.shape))
    symmetric, place = bool(misses.min() < most_asymmetry), np.zeros(len(grid))
    if symmetric:
        place = (
            signed(twice + [_vertex(misses, twice, axis) for axis in range(len(grid))], grid) / 2
        )
    # Points half a grid away are centres too, but the intensity is concentrated at the true one.
    for axis, length in enumerate(grid):
        profile = np.moveaxis(amplitudes, axis, 0).reshape(length, -1).sum(axis=1)
        cosines = np.cos(2 * np.pi * (np.arange(length) - place[axis]) / length)
        if profile @ cosines < OPPOSITE_COSINE * profile.sum():
            place[axis] += length / 2
    return Centre(signed(place, grid), symmetric)


def signed(place: Array, grid: Array) -> Array:
    return (place + grid / 2) % grid - grid / 2


def asymmetry(amplitudes: Array, known: Array) -> Array:
    """Return for each t the mean of (a[k] - a[t - k])^2 over measured pairs, relative to chance."""
    centred = known * (amplitudes - amplitudes.sum() / known.sum())
    read, values, squares = (_transformed(fft.rfftn, part) for part in (known, centred, centred**2))
    pairs, energy, products = (
        _transformed(fft.irfftn, product, known.shape)
        for product in (read**2, squares * read, values**2)
    )
    enough = pairs >= max(FEWEST_SYMMETRIC_PAIRS, LEAST_PAIRED_SHARE * known.sum())
    misses = np.where(enough, 1 - products / (abs(energy) + TINY), np.inf)
    misses.flat[0] = misses.flat[0] if enough.flat[0] else 0
    return misses


def _transformed(transform: Callable[..., Array], *arguments: object) -> Array:
    checkpoint()
    return transform(*arguments)


def _vertex(values: Array, least: Array, axis: int) -> float:
    """Return the offset from `least` of the vertex of a three-point parabola along `axis`."""
    steps = np.outer([-1, 0, 1], np.arange(len(least)) == axis)
    before, at, after = values[tuple(((least + steps) % values.shape).T)]
    curved = np.isfinite(before + after) and before + after > 2 * at
    return float((before - after) / (2 * (before + after - 2 * at))) if curved else 0.0
