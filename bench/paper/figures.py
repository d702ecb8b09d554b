"""The figures of docs/paper.md, each drawn from its table."""

import numpy as np

from bench.figures import STYLES, lines, panels, save
from bench.tables import column, where

ERROR = {"yscale": "log", "ylabel": "relative error"}


def inner_steps(rows):
    figure, axes = panels(1, 2)
    lines(axes[0, 0], rows, "iteration", "error", **ERROR)
    lines(axes[0, 1], rows, "time", "error", xlabel="seconds", **ERROR)
    save(figure, "inner_steps")


def convergence(rows):
    cases = list(dict.fromkeys((row["matrix"], row["signal"], row["s"]) for row in rows))
    figure, axes = panels(2, len(cases), (2.9, 2.8), sharey=True)
    for (matrix, signal, s), (upper, lower) in zip(cases, axes.T, strict=True):
        own = where(rows, matrix=matrix, signal=signal, s=s)
        lines(
            upper, own, "iteration", "error", title=f"{matrix} A, {signal} x\ns = {s:.0f}", **ERROR
        )
        lines(lower, own, "time", "error", xlabel="seconds", **ERROR)
    save(figure, "convergence")


def run_time(rows):
    figure, axes = panels(1, 1, (6, 3.4))
    lines(axes[0, 0], rows, "n", "time", yscale="log", ylabel="seconds to an error of 1e-6")
    axes[0, 0].set_xscale("log", base=2)
    save(figure, "run_time")


def success(rows):
    figure, axes = panels(1, 3, (4.4, 3.6), sharey=True)
    for ax, (signal, s) in zip(axes[0], [("real", 30), ("real", 50), ("complex", 20)], strict=True):
        own = where(rows, signal=signal, s=s)
        lines(ax, own, "m", "recovered", ylabel="success rate", title=f"{signal} x, s = {s}")
        for method in dict.fromkeys(column(own, "method")):
            band = (column(where(own, method=method), key) for key in ("m", "low", "high"))
            ax.fill_between(*band, color=STYLES[method][1], alpha=0.12, linewidth=0)
    save(figure, "success")


def diagram(ax, rows):
    s, m = (np.unique(column(rows, key)) for key in "sm")
    rates = np.reshape(column(rows, "recovered"), (len(s), len(m)))
    ax.set(xlabel="m", ylabel="s")
    return ax.pcolormesh(m, s, rates, cmap="gray", vmin=0, vmax=1)


def phase_diagrams(rows):
    figure, axes = panels(2, 3, (3.4, 3))
    for ax, method in zip(axes.flat, dict.fromkeys(column(rows, "method")), strict=True):
        own = where(rows, method=method)
        mesh = diagram(ax, own)
        ax.set_title(f"{STYLES[method][0]}, mean {np.mean(column(own, 'recovered')):.2f}")
    figure.colorbar(mesh, ax=axes, label="success rate", shrink=0.6)
    save(figure, "phase_diagrams", legend=False)


def noise(rows):
    figure, axes = panels(1, 1, (4.5, 3))
    rows = [row | {"method": "grahtp"} for row in rows]
    lines(axes[0, 0], rows, "snr", "error", xlabel="SNR in dB", **ERROR)
    save(figure, "noise", legend=False)


def partial_dft(rows):
    figure, axes = panels(1, 1, (5, 3))
    rows = [row | {"method": f"s = {row['s']:.0f}"} for row in rows]
    lines(axes[0, 0], rows, "iteration", "error", **ERROR)
    save(figure, "partial_dft")


def reconstruction(name, rows, pictures):
    """Drawn when the experiment runs, because the table does not hold the signals."""
    is_image = name == "photograph"
    figure, axes = panels(*((2, 4, (2.5, 2.9)) if is_image else (4, 2, (5, 1.6))))
    for ax in axes.flat:
        ax.axis("off")
    for ax, (method, x) in zip(axes.flat, pictures.items(), strict=False):
        if is_image:
            ax.imshow(x.reshape(64, 64), cmap="gray", vmin=0, vmax=pictures["truth"].max())
        else:
            ax.plot(x, linewidth=0.8)
        ax.set_title(caption(*where(rows, method=method)) if method in STYLES else "Truth", size=10)
    save(figure, name, legend=False)


def caption(row):
    """The median of all trials, and their range."""
    psnr = "{psnr:.1f} dB ({psnr_min:.1f} to {psnr_max:.1f})".format(**row)
    if "time" not in row:
        return f"{STYLES[row['method']][0]}\n{psnr}"
    time = "{time:.2f} s ({time_min:.2f} to {time_max:.2f})".format(**row)
    return f"{STYLES[row['method']][0]}: {psnr}, {time}"
