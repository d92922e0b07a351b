"""How the commands print a dataset version."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from chanlab.cli.output import messages, print_json

if TYPE_CHECKING:
    from chanlab.platform.datasets import DatasetVersion


def show_shape(shape: Iterable[int]) -> str:
    """As in "600 x 4 x 14"."""
    return " x ".join(map(str, shape))


def print_version(version: "DatasetVersion", as_json: bool) -> None:
    """Print its facts, and on standard error the warnings from its import."""
    if as_json:
        print_json(version.summary())
    else:
        print(version.reference)
        for key, value in _facts(version).items():
            print(f"  {key:<10} {value}", flush=True)
    for warning in version.quality.get("warnings", ()):
        messages.print(f"Warning: {warning}")


def _facts(version: "DatasetVersion") -> dict[str, str]:
    from chanlab.radio.layout import PilotLayout
    from chanlab.radio.ranges import show_ranges

    layout = version.scenario.training_layouts[-1]
    facts = {
        "digest": version.digest,
        "shape": f"{show_shape(version.shape)} (trajectory, {', '.join(layout.channel_axes[1:])})",
        "splits": ", ".join(f"{count} {name}" for name, count in version.splits.items()),
    }
    if isinstance(layout, PilotLayout):
        facts["pilots"] = (
            f"symbols {show_ranges(layout.pilot_symbols)}; subcarriers "
            f"{show_ranges(layout.pilot_subcarriers[0], most=6)}"
        )
        if layout.scattered:
            facts["pilots"] += "; scattered"
    facts["SNR, dB"] = ", ".join(f"{snr:g}" for snr in version.scenario.snr_db)
    if snr := version.quality.get("snr_db"):
        facts["SNR, dB"] = f"{snr['min']:.1f} to {snr['max']:.1f}, median {snr['median']:.1f}"
        facts["truth"] = (
            f"none, so scores are blind; {version.quality['held_out']} values of a slot are held "
            f"out; the noise of {version.quality['noise_estimated']} samples is estimated"
        )
    if power := version.quality.get("power_db"):
        facts["power, dB"] = f"{power['min']} to {power['max']}, median {power['median']}"
    facts["origin"] = "; ".join(f"{key} {value}" for key, value in version.origin.items())
    return facts | {"created": f"{version.created:%Y-%m-%d %H:%M} UTC"}
