"""What all figures share, and those of docs/performance.md."""

from matplotlib.figure import Figure

from bench import tables
from bench.tables import column, where

STYLES = {
    "auto": ("auto", "black", "o"),
    "grahtp": ("GraHTP", "tab:red", "s"),
    "reference": ("GraHTP in NumPy", "tab:pink", "x"),
    "ht-newton": ("HT-Newton", "tab:blue", "^"),
    "htp": ("HTP", "tab:green", "v"),
    "sparta": ("SPARTA", "tab:orange", "D"),
    "copram": ("CoPRAM", "tab:purple", "<"),
    "thwf": ("ThWF", "tab:brown", ">"),
}


def panels(rows, columns, size=(3.7, 3.0), **options):
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def lines(ax, rows, x, y, **settings):
    """One line for each method."""
    for method in dict.fromkeys(column(rows, "method")):
        label, colour, marker = STYLES.get(method, (method, None, "o"))
        own = where(rows, method=method)
        style = {"color": colour, "marker": marker, "markersize": 3, "linewidth": 1.2}
        ax.plot(column(own, x), column(own, y), label=label, **style)
    ax.set(**{"xlabel": x, "ylabel": y, **settings})
    ax.grid(alpha=0.25)


def save(figure, name, legend=True):
    if legend:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    (tables.ROOT / "docs" / "figures").mkdir(exist_ok=True)
    figure.savefig(tables.ROOT / "docs" / "figures" / f"{name}.png", dpi=90)


def speed():
    rows = tables.read("speed_scaling")
    titles = {"n": "m = 2120, s = 20", "m": "n = 3000, s = 20", "s": "n = 3000, m = 4000"}

    figure, axes = panels(1, 3, (4.2, 3.4))
    for ax, axis in zip(axes[0], titles, strict=True):
        own = where(rows, axis=axis)
        lines(ax, own, axis, "ms", yscale="log", ylabel="milliseconds", title=titles[axis])
        ours = where(own, method="auto")
        unit = [row["ms"] / row["passes"] for row in ours]
        ax.plot(column(ours, axis), unit, "--", color="0.4", label="one A @ v")
        ax.set_xscale("log", base=2)
        ax.set_xticks(
            column(ours, axis), [f"{value:.0f}" for value in column(ours, axis)], fontsize=8
        )
    save(figure, "scaling")
