"""Pictures of one block: the true channel, each estimate, and what each estimate misses.

Channels are taps, [tap, sample]. Pictures are PNG files.
"""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from chanlab.pipelines.reproduce.plots import as_png
from chanlab.radio.arrays import Complex, Index, energy, to_db
from chanlab.radio.block import BlockLayout
from chanlab.radio.block.layout import propagate

_RANGE_DB = (-60, 0)
_DPI = 80


def delay_doppler_picture(
    truth: Complex, estimates: Mapping[str, Complex], columns: int, title: str
) -> bytes:
    """Each tap's spectrum over twice the grid's `columns` Doppler bins, and one tap over time."""
    bins = np.arange(-columns, columns + 1)

    def spectrum(taps: Complex) -> Complex:
        return np.fft.fft(taps, norm="forward")[:, bins % taps.shape[1]]

    title = f"The delay-Doppler response: {title}"
    figure, corner = _maps(spectrum, np.arange(len(truth)), bins, truth, estimates, title)
    corner.plot(truth[0].real, color="black", linewidth=3, alpha=0.3, label="true")
    for label, taps in estimates.items():
        corner.plot(taps[0].real, linewidth=1, label=label)
    corner.set(title="the first tap, real part", xlabel="sample")
    corner.legend(frameon=False, fontsize="small")
    return as_png(figure, _DPI)


def pilot_response_picture(
    truth: Complex, estimates: Mapping[str, Complex], layout: BlockLayout, title: str
) -> bytes:
    """What the pilot alone becomes on the received grid, over its guard."""
    delays, bins = _around_the_pilot(layout)
    figure, corner = _maps(
        lambda taps: pilot_response(taps, layout),
        delays,
        bins,
        truth,
        estimates,
        f"The pilot response: {title}",
    )
    corner.set_axis_off()
    return as_png(figure, _DPI)


def pilot_response(taps: Complex, layout: BlockLayout) -> Complex:
    """The received cells of the guard for a pilot of amplitude 1, [delay, Doppler bin].

    The pilot's own cell is in the middle.
    """
    received = layout.demodulate(propagate(taps, layout.pilot_signal)) / layout.pilot_amplitude
    grid = received.reshape(layout.columns, layout.rows).T
    delays, bins = _around_the_pilot(layout)
    rows = (layout.pilot_rows[0] + delays) % layout.rows
    columns = (layout.pilot_columns[0] + bins) % layout.columns
    return grid[np.ix_(rows, columns)]


def _around_the_pilot(layout: BlockLayout) -> tuple[Index, Index]:
    delays = np.arange(-layout.guard_rows, layout.guard_rows + 1)
    return delays, np.arange(layout.columns) - layout.columns // 2


def _maps(
    response: Callable[[Complex], Complex],
    delays: Index,
    bins: Index,
    truth: Complex,
    estimates: Mapping[str, Complex],
    title: str,
) -> tuple[Figure, Axes]:
    """The responses in the top row and their errors below. Also returns the corner left empty."""
    figure = Figure(figsize=(3.3 * (len(estimates) + 1), 4.4), layout="constrained")
    figure.suptitle(title)
    top, bottom = figure.subplots(2, len(estimates) + 1)
    true = response(truth)
    maps = [(top[0], "true", true)]
    for above, below, (label, taps) in zip(top[1:], bottom[1:], estimates.items(), strict=True):
        estimated = response(taps)
        error_db = to_db(energy(estimated - true, 0) / energy(true, 0))
        maps.append((above, label, estimated))
        maps.append((below, f"its error, {error_db:.1f} dB", estimated - true))
    for axes, label, values in maps:
        power = np.abs(values).astype(np.float64) ** 2
        mesh = axes.pcolormesh(bins, delays, to_db(power))
        mesh.set_clim(*_RANGE_DB)
        axes.set(title=label, xlabel="Doppler bin", ylabel="delay, samples")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(mesh, ax=[*top, *bottom], label="power, dB")
    return figure, bottom[0]
