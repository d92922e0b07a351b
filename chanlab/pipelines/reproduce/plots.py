"""Curves as PNG files. Matplotlib is slow to import, so only drawing imports it."""

import io
from typing import TYPE_CHECKING

from chanlab.pipelines.reproduce.results import Curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_curves(curves: Curves) -> bytes:
    figure, axes = new_plot(curves.title, curves.x_label, curves.y_label)
    for label, line in curves.lines.items():
        axes.plot(curves.x, line, marker="o", markersize=4, label=label)
    if curves.logarithmic:
        axes.set_yscale("log", nonpositive="mask")
    return finish_plot(figure)


def new_plot(title: str, x_label: str, y_label: str) -> tuple["Figure", "Axes"]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot()
    axes.set(title=title, xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.3)
    return figure, axes


def finish_plot(figure: "Figure") -> bytes:
    """The figure with a legend beside it, as a PNG file."""
    figure.legend(loc="outside right center", frameon=False)
    return as_png(figure, dpi=120)


def as_png(figure: "Figure", dpi: int) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi)
    return image.getvalue()
