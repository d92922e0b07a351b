"""One block's true and estimated delay-Doppler response, and what each estimate misses."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from chanlab.radio.arrays import Complex, Real, energy, to_db

_RANGE_DB = (-60, 0)


def delay_doppler_picture(
    truth: Complex, estimates: Mapping[str, Complex], columns: int, title: str
) -> bytes:
    """A PNG, from taps [tap, sample]. It spans twice the grid's `columns` Doppler bins."""
    figure = Figure(figsize=(3.3 * (len(estimates) + 1), 4.4), layout="constrained")
    figure.suptitle(title)
    top, bottom = figure.subplots(2, len(estimates) + 1)
    maps = [(top[0], "true", truth)]
    bottom[0].plot(truth[0].real, color="black", linewidth=3, alpha=0.3, label="true")
    for above, below, (label, taps) in zip(top[1:], bottom[1:], estimates.items(), strict=True):
        nmse_db = to_db(energy(taps - truth, 0) / energy(truth, 0))
        maps += [(above, label, taps), (below, f"its error, {nmse_db:.1f} dB", taps - truth)]
        bottom[0].plot(taps[0].real, linewidth=1, label=label)
    bottom[0].set(title="the first tap, real part", xlabel="sample")
    bottom[0].legend(frameon=False, fontsize="small")

    bins = np.arange(-columns, columns + 1)
    for axes, label, taps in maps:
        levels = _response_db(taps, bins)
        mesh = axes.pcolormesh(bins, np.arange(len(taps)), levels)
        mesh.set_clim(*_RANGE_DB)
        axes.set(title=label, xlabel="Doppler bin", ylabel="delay, samples")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(mesh, ax=[*top, *bottom], label="power, dB")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90)
    return image.getvalue()


def _response_db(taps: Complex, bins: np.ndarray) -> Real:
    spectrum = np.fft.fft(taps, norm="forward")
    return to_db(np.abs(spectrum[:, bins % taps.shape[1]]).astype(np.float64) ** 2)
