"""Pictures of a result. They need Matplotlib, and each returns what it drew on."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _checks, metrics
from grahtp._predicted import predicted
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp._result import Result
from grahtp._types import Array, MatrixLike, power

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MIN_SHOWN_ERROR = 1e-4  # a smaller expected relative error is left out of the title
PATTERN_DECADES = 7  # the dynamic range with which a pattern is drawn


def figure(panels: int = 1) -> Figure:
    """Return a figure with a row of axes and no window, which can be saved without a screen."""
    made = _checks.optional("matplotlib.figure", "plot").Figure(
        figsize=(3.6 * panels, 3.3), layout="constrained"
    )
    made.subplots(1, panels)
    return made


def signal(x: Result | Array, ax: Axes | None = None, title: str = "Estimate") -> Axes:
    """Draw a sparse vector as stems, a dense one as a line, or an image. Complex x shows as |x|.

    The stems of a result have bars of one `stderr`. A line has a band of the error to expect.
    """
    ax = ax or figure().axes[0]
    values = np.asarray(x.x if isinstance(x, Result) else x)
    errors = _errors(x) if isinstance(x, Result) else None
    if np.iscomplexobj(values):
        values, title = abs(values), f"{title} (modulus)"
    while values.ndim > 2:
        values = abs(values).max(axis=0)
    if values.ndim == 2:
        ax.imshow(values, cmap="gray")
        ax.set(xticks=[], yticks=[])
    else:
        nonzero = np.flatnonzero(values)
        if 0 < len(nonzero) <= 200:
            ax.axhline(0, color="0.6", linewidth=0.8)
            ax.stem(nonzero, values[nonzero], basefmt=" ")[0].set_markersize(4)
            if errors is not None:
                ax.errorbar(nonzero, values[nonzero], errors[nonzero], fmt="none", c="k", capsize=3)
        else:
            ax.plot(values, linewidth=1)
            if errors is not None:
                ax.fill_between(range(len(values)), values - errors, values + errors, alpha=0.3)
        ax.set(xlim=(-1, len(values)), xlabel="index")
    if isinstance(x, Result) and MIN_SHOWN_ERROR < x.expected_error < np.inf:
        title += f" ± {100 * x.expected_error:.2g}%"
    ax.set_title(title, parse_math=False, usetex=False)
    return ax


def _errors(result: Result) -> Array | None:
    """Return the standard error of each entry of x. With a basis, it is the same for all."""
    if result.stderr is None or not np.isfinite(result.expected_error):
        return None
    if np.array_equal(result.x.ravel(), result.coef):
        return result.stderr
    return np.full(result.x.size, result.expected_error * np.sqrt(power(result.x).mean()))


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
    """Plot the predicted intensities against the measured ones. A good fit lies on the diagonal.

    The options are those that `solve` was given.
    """
    setup = Setup(A, data=data, reference=reference, detector=detector)
    problem, ax = Problem(setup, Frame(y, weights, background=background)), ax or figure().axes[0]
    inliers = ~np.isin(problem.positions, result.outliers)
    seen, fitted = problem.y[inliers] * problem.unit, predicted(problem, result)[inliers]
    every = max(1, len(seen) // 20000)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.plot(seen[::every], fitted[::every], ".", markersize=3)
    ax.set(xlabel="intensity read", ylabel="intensity fitted", title="Fit")
    return ax


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """Plot the residual after each iteration."""
    ax = ax or figure().axes[0]
    residuals = np.maximum(result.history.residual if result.nit else [result.residual], 1e-17)
    ax.semilogy(np.arange(1, len(residuals) + 1), residuals, "o-", markersize=3)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="iteration", ylabel="relative residual", title="Convergence")
    return ax


def prtf(reconstructions: Result | ArrayLike, ax: Axes | None = None) -> Axes:
    """Plot the phase retrieval transfer function, and the resolution that it shows."""
    frequency, transfer, resolution = metrics.prtf(reconstructions)
    ax = ax or figure().axes[0]
    ax.axhline(metrics.PRTF_THRESHOLD, color="0.6", linewidth=0.8)
    ax.plot(frequency, transfer)
    ax.set(xlim=(0, 0.5), ylim=(0, 1.05), xlabel="cycles a pixel", ylabel="PRTF")
    ax.set_title(f"Resolution {resolution:.1f} pixels")
    return ax


def summary(
    result: Result,
    A: MatrixLike,
    y: ArrayLike,
    *,
    data: str = "intensity",
    weights: ArrayLike | None = None,
    background: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    detector: MatrixLike | None = None,
) -> Figure:
    """Return a figure of the signal, the fit and the convergence. For an extended object, it shows
    the pattern, the object and the PRTF."""
    made = figure(3)
    if result.reconstructions is not None and len(result.reconstructions) > 1:
        setup = Setup(A, data=data, detector=detector)
        _frame(Problem(setup, Frame(y, weights, background=background)), made.axes[0])
        signal(result, made.axes[1])
        prtf(result, made.axes[2])
        return made
    signal(result, made.axes[0])
    known: dict[str, Any] = {"background": background, "reference": reference, "detector": detector}
    fit(result, A, y, made.axes[1], data=data, weights=weights, **known)
    convergence(result, made.axes[2])
    return made


def _frame(problem: Problem, ax: Axes) -> None:
    layout, intensity = problem.layouts[1], problem.y
    decades = np.full((layout.frames, *layout.frame), np.nan)
    least = intensity.max() * 10.0**-PATTERN_DECADES
    decades.flat[problem.positions] = np.log10(np.maximum(intensity, least))
    signal(
        np.fmax.reduce(decades, tuple(range(max(decades.ndim - 2, 1)))), ax, "Pattern (logarithm)"
    )


def comparison(result: Result, truth: Array, ambiguity: str = "phase") -> Figure:
    """Return a figure of the truth, the estimate and the convergence."""
    made, estimate = figure(3), metrics.align(result.x, truth, ambiguity)
    signal(truth, made.axes[0], "Truth")
    signal(estimate, made.axes[1], f"Estimate, {metrics.psnr(estimate, truth):.1f} dB")
    convergence(result, made.axes[2])
    return made
