"""The evidence for an answer: the fit, the convergence, the pattern and the PRTF."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from grahtp import metrics
from grahtp._predicted import predicted
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp._result import Result
from grahtp._types import MatrixLike
from grahtp.plot._panels import Coordinates, colour_bar, figure, log_range, pixels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PATTERN_DECADES = 7  # the dynamic range with which a pattern is drawn


def fit(
    result: Result,
    A: MatrixLike,
    y: ArrayLike,
    ax: Axes | None = None,
    *,
    data: str = "intensity",
    weights: ArrayLike | None = None,
    background: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    detector: MatrixLike | None = None,
) -> Axes:
    """Plot the fitted intensities against the measured ones. A good fit lies on the diagonal.

    It draws on `ax`, or on a new figure, and returns the axes. Pass the same `A`, `y` and keyword
    options as you gave to `solve`. Outliers are not drawn.
    """
    setup = Setup(A, data=data, reference=reference, detector=detector)
    problem, ax = Problem(setup, Frame(y, weights, background=background)), ax or figure().axes[0]
    inliers = ~np.isin(problem.positions, result.outliers)
    seen, fitted = problem.y[inliers] * problem.unit, predicted(problem, result)[inliers]
    every = max(1, len(seen) // 20000)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.plot(seen[::every], fitted[::every], ".", markersize=3)
    ax.locator_params(nbins=5)
    ax.set(xlabel="intensity read", ylabel="intensity fitted", title="Fit")
    return ax


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the residual after each iteration on `ax`, or on a new figure, and return the axes."""
    ax = ax or figure().axes[0]
    residuals = np.maximum(result.history.residual if result.nit else [result.residual], 1e-17)
    ax.set(ylim=log_range(residuals))
    ax.semilogy(np.arange(1, len(residuals) + 1), residuals, "o-", markersize=3)
    ax.locator_params("x", integer=True, min_n_ticks=1)
    ax.set(xlabel="iteration", ylabel="relative residual", title="Convergence")
    return ax


def prtf(reconstructions: Result | ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot the phase retrieval transfer function, with the resolution in the title.

    It draws on `ax`, or on a new figure, and returns the axes. `reconstructions` is as for
    `metrics.prtf`.
    """
    frequency, transfer, resolution = metrics.prtf(reconstructions)
    ax = ax or figure().axes[0]
    ax.axhline(metrics.PRTF_THRESHOLD, color="0.6", linewidth=0.8)
    ax.plot(frequency, transfer)
    ax.set(xlim=(0, 0.5), ylim=(0, 1.05), xlabel="cycles a pixel", ylabel="PRTF")
    ax.set_title(f"Resolution {resolution:.1f} pixels")
    return ax


def pattern(problem: Problem, ax: Axes) -> None:
    """Draw the logarithm of the readings in use. Of a stack, draw the largest at each pixel."""
    layout, intensity = problem.layouts[1], problem.y * problem.unit
    decades = np.full((layout.frames, *layout.frame), np.nan)
    least = max(intensity[intensity > 0].min() / 2, intensity.max() * 10.0**-PATTERN_DECADES)
    decades.flat[problem.positions] = np.log10(np.maximum(intensity, least))
    shown = np.fmax.reduce(decades, tuple(range(max(decades.ndim - 2, 1))))
    title = "Pattern" if shown.size == decades.size else "Pattern, maximum projection"
    if shown.ndim == 1:
        ax.plot(shown, linewidth=1)
        ax.set(xlabel="index", ylabel="log10 intensity", title=title)
    else:
        colour_bar(pixels(shown, Coordinates(), title, ax, cmap="magma"), "log10 intensity", ax)
