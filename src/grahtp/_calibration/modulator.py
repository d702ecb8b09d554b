"""The patterns that a modulator showed, and the kind of pattern that it can show."""

from typing import Any, NamedTuple

import numpy as np

from grahtp import _checks
from grahtp._types import Array, phase, power
from grahtp.sensing.convert import as_sensing
from grahtp.sensing.diagnostics import scattered
from grahtp.sensing.protocol import Sensing

SAMPLED_PATTERNS = 32
EQUAL_WITHIN = 1e-3  # of the largest modulus, as values in a text file may be rounded


class Modulator(NamedTuple):
    """What a modulator can show.

    `kind` is "binary" if the entries have two values, "phase" if each input keeps its modulus, and
    else "real" or "complex". `levels` holds the two values, those moduli, the range, or the rms
    modulus.
    """

    kind: str
    levels: Array
    period: float = 0.0  # if the user's patterns are phases, the value that stands for 2 pi

    @classmethod
    def of(cls, patterns: Sensing, period: float) -> "Modulator":
        """Return the modulator that most patterns of a sample imply."""
        shown = _sample(patterns)
        slack = EQUAL_WITHIN * abs(shown).max()
        if 2 * np.sum(is_real := abs(shown.imag).max(axis=1) < slack) > len(shown):
            shown = shown[is_real].real  # a few complex patterns only settle the conjugate
        one, moduli = shown.flat[0], abs(shown)
        other = shown.flat[abs(shown - one).argmax()]
        if np.minimum(abs(shown - one), abs(shown - other)).max() < slack:
            return cls("binary", np.sort([one, other]), period)
        if np.ptp(moduli, axis=0).max() < slack:
            return cls("phase", moduli.mean(axis=0), period)
        if shown.dtype.kind != "c":
            return cls("real", np.array([shown.min(), shown.max()]), period)
        return cls("complex", np.sqrt(power(shown).mean()).reshape(1))

    @property
    def shows_phases(self) -> bool:
        return self.kind in ("phase", "complex")

    def nearest(self, wanted: Array) -> Array:
        """Return, for each row, the pattern whose real inner product with it is largest."""
        if self.kind == "phase":
            return self.levels * np.exp(1j * np.angle(wanted))
        if self.kind == "complex":
            return self.levels * wanted / np.sqrt(power(wanted).mean(axis=-1, keepdims=True))
        low, high = self.levels
        return np.where((wanted.conj() * (high - low)).real > 0, high, low)

    def as_given(self, pattern: Array) -> Array:
        """Return a pattern in the units of those that the user gave."""
        return np.angle(pattern) / (2 * np.pi) % 1 * self.period if self.period else pattern


def leave_twins(patterns: Sensing) -> bool:
    """Return whether complex patterns give every row a twin that no frame can tell from it.

    That is so if the values of each input lie on a line, as two phases do. The twin is the
    conjugate of the row about those lines, with another stray field.
    """
    if not patterns.is_complex:
        return False
    steps = (shown := _sample(patterns)) - shown[0]
    directions = phase(steps[abs(steps).argmax(axis=0), np.arange(steps.shape[1])])
    probe = np.random.default_rng(0).standard_normal(len(directions))
    plain, turned = patterns.forward(
        probe * np.array([np.ones_like(directions), directions.conj()])
    )
    slack = EQUAL_WITHIN * abs(plain).max()
    return bool(np.ptp(turned.imag) < slack < abs(plain.imag).max())


def _sample(patterns: Sensing) -> Array:
    shots = patterns.shape[0]
    return patterns.rows_at(scattered(shots, min(shots, SAMPLED_PATTERNS)))


def as_patterns(patterns: Any, period: float) -> Sensing:
    """Return the operator with a row for each pattern. Its signals have the shape of a pattern."""
    if hasattr(patterns, "matvec") or hasattr(patterns, "tocsr"):
        if period:
            raise ValueError("period goes with an array of phases, not with an operator")
        return as_sensing(patterns, "patterns")
    array = _checks.numbers("patterns", patterns)
    if array.ndim < 2 or not array.size:
        raise ValueError(f"patterns must have shape (shots, ...), got {array.shape}")
    _checks.require_finite("patterns", array)
    if (array == array[0]).all():
        raise ValueError("the patterns are all equal")
    if period:
        if array.dtype.kind == "c":
            raise ValueError("period goes with phases, but patterns is complex")
        array = np.exp(2j * np.pi / period * array.astype(float))
    A = as_sensing(array.reshape(len(array), -1), "patterns")
    A.signal_shape = array.shape[1:]
    return A
