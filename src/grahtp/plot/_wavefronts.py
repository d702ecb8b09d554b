"""A wavefront: the phase across the pupil, and its Zernike coefficients."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from grahtp._result import Result
from grahtp.plot._panels import Panel, image
from grahtp.plot._phases import phase_colours
from grahtp.plot._slices import pupil_coordinates
from grahtp.sensing.traits import Traits
from grahtp.sensing.zernike import zernikes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def wavefront_panels(result: Result, traits: Traits) -> list[list[Panel]]:
    """Return a row of the pupil and the coefficients.

    The tilt only says where the point is, and would dwarf the aberrations. Both leave it out,
    unless no other term was fitted.
    """
    first = 4 if len(result.coef) > 3 else 2
    return [[partial(_pupil, result, first, traits), partial(_coefficients, result, first)]]


def _pupil(result: Result, first: int, traits: Traits, ax: Axes) -> None:
    """Draw the sum of the terms, which does not wrap as the phase of x does."""
    coef = np.r_[np.zeros(first - 1), result.coef[first - 1 :]]
    title = "Wavefront without tilt" if first > 2 else "Wavefront"
    if stack := traits.focal_stack:
        places, inside, phase = stack.places, stack.aperture > 0, stack.wavefront(coef)
        if np.isfinite(result.expected_error):
            title += f"\n{stack.rms(coef):.3f} rad rms, Strehl {stack.strehl(coef):.2g}"
    else:
        places = [np.linspace(-1, 1, 128)] * 2
        points = np.add.outer(1j * places[0], places[1])
        terms = zernikes(range(1, len(coef) + 1), abs(points), np.angle(points))
        inside, phase = abs(points) <= 1, np.tensordot(coef, terms, 1)
    phase = np.where(inside, phase, np.nan)
    image(phase, phase_colours([phase], may_wrap=False), pupil_coordinates(places), title, ax)


def _coefficients(result: Result, first: int, ax: Axes) -> None:
    terms, title = np.arange(first, len(result.coef) + 1), "Zernike terms"
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.bar(terms, result.coef[terms - 1])
    if result.stderr is not None and np.isfinite(result.stderr).all():
        bars = result.coef[terms - 1], result.stderr[terms - 1]
        ax.errorbar(terms, *bars, fmt="none", c="k", linewidth=1, capsize=min(2, 40 / len(terms)))
        title += " ± 1 stderr"
    if first > 2:
        title += f"\ntilt: {result.coef[1]:z.2f} and {result.coef[2]:z.2f} rad rms"
    ax.locator_params("x", integer=True)
    ax.set(xlim=(first - 0.8, len(result.coef) + 0.8), xlabel="Noll's index j")
    ax.set(ylabel="coefficient (rad rms)", title=title)
