"""Pictures of a result. They need Matplotlib, and each returns what it drew on."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _checks, metrics
from grahtp._problem import readings
from grahtp._result import Result
from grahtp._types import Array, Indices, MatrixLike, Shape, power
from grahtp.sensing import Sensing
from grahtp.sensing.convert import as_sensing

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
) -> Axes:
    """Plot the predicted intensities against the measured ones. A good fit lies on the diagonal."""
    ax, sensing = ax or figure().axes[0], as_sensing(A)
    intensity, rows = _intensities(sensing, y, data, weights, background)
    inliers = ~np.isin(rows, result.outliers)
    seen = intensity[inliers]
    predicted = power(sensing.forward(result.x.ravel()))[rows[inliers]] + result.background
    every = max(1, len(seen) // 20000)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.plot(seen[::every], predicted[::every], ".", markersize=3)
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
) -> Figure:
    """Return a figure of the signal, the fit and the convergence. For an extended object, it shows
    the pattern, the object and the PRTF."""
    made = figure(3)
    if result.reconstructions is not None and len(result.reconstructions) > 1:
        intensity, rows = _intensities(as_sensing(A), y, data, weights, background)
        _frame(intensity, rows, as_sensing(A).pattern_shape, made.axes[0])
        signal(result, made.axes[1])
        prtf(result, made.axes[2])
        return made
    signal(result, made.axes[0])
    fit(result, A, y, made.axes[1], data=data, weights=weights, background=background)
    convergence(result, made.axes[2])
    return made


def _intensities(
    A: Sensing, y: ArrayLike, data: str, weights: ArrayLike | None, background: ArrayLike | None
) -> tuple[Array, Indices]:
    """Return the intensities of the readings in use, and their row indices."""
    cleaned = readings.clean(readings.Frame(y, weights, background=background), data, A)
    return cleaned.y * cleaned.unit, np.arange(A.shape[0]) if cleaned.rows is None else cleaned.rows


def _frame(intensity: Array, rows: Indices, shape: Shape, ax: Axes) -> None:
    decades = np.full(shape, np.nan)
    decades.flat[rows] = np.log10(np.maximum(intensity, intensity.max() * 10.0**-PATTERN_DECADES))
    signal(np.fmax.reduce(decades, tuple(range(len(shape) - 2))), ax, "Pattern (logarithm)")


def comparison(result: Result, truth: Array, ambiguity: str = "phase") -> Figure:
    """Return a figure of the truth, the estimate and the convergence."""
    made, estimate = figure(3), metrics.align(result.x, truth, ambiguity)
    signal(truth, made.axes[0], "Truth")
    signal(estimate, made.axes[1], f"Estimate, {metrics.psnr(estimate, truth):.1f} dB")
    convergence(result, made.axes[2])
    return made
