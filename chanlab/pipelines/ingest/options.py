"""What the user says about a file, and the scenario that follows from it."""

from dataclasses import dataclass
from typing import Any, cast

from chanlab.errors import InputError
from chanlab.pipelines.ingest.axes import ARRAY_AXES, Grids
from chanlab.pipelines.ingest.variable import show_shape
from chanlab.radio.scenario import Pilots, Scenario
from chanlab.radio.scenario_file import parse_scenario

DEFAULT_SCS_KHZ = 30.0
DEFAULT_SNR_DB = (0.0, 5.0, 10.0, 15.0, 20.0)


@dataclass(frozen=True)
class ImportOptions:
    """Each field is the option of `chanlab data import` with the same name."""

    name: str
    axes: str
    var: str | None = None
    real: bool = False
    scs_khz: float | None = None
    snr_db: tuple[float, ...] = ()
    pilot_symbols: tuple[int, ...] = ()
    pilot_period: int | None = None
    pilot_offsets: tuple[int, ...] = ()
    seed: int = 0


def scenario_for(channels: Grids, options: ImportOptions) -> Scenario:
    trajectories, slots, antennas, symbols, subcarriers = channels.shape
    polarisations, columns, rows = map(channels.size, ARRAY_AXES)
    if channels.size("antenna") > 1:
        polarisations, columns, rows = 1, antennas, 1
    fields = {
        "name": options.name,
        "grid": {
            "subcarriers": subcarriers,
            "symbols": symbols,
            "slots": slots,
            "scs_khz": DEFAULT_SCS_KHZ if options.scs_khz is None else options.scs_khz,
        },
        "antennas": {"polarisations": polarisations, "columns": columns, "rows": rows},
        "pilots": _regular_pilots(symbols, options),
        "channel": {"model": "imported"},
        "snr_db": options.snr_db or DEFAULT_SNR_DB,
        "trajectories": trajectories,
        "seed": options.seed,
    }
    try:
        return cast(Scenario, parse_scenario(fields))
    except InputError as error:
        raise type(error)(
            f"as [trajectory, slot, antenna, symbol, subcarrier] the data is "
            f"{show_shape(channels.shape)}, and {error}; check --axes and the other options"
        ) from None


def _regular_pilots(symbols: int, options: ImportOptions) -> dict[str, Any]:
    """What the options leave open is as in `demo`; a single symbol is all pilots."""
    usual = Pilots() if symbols > 1 else Pilots(symbols=(0,), period=1, offsets=(0,))
    if options.pilot_period is not None:
        period, offsets = options.pilot_period, options.pilot_offsets or (0,)
    elif options.pilot_offsets:
        period, offsets = Pilots().period, options.pilot_offsets
    else:
        period, offsets = usual.period, usual.offsets
    fitting = [symbol for symbol in usual.symbols if symbol < symbols] or [0]
    return {"symbols": options.pilot_symbols or fitting, "period": period, "offsets": offsets}
