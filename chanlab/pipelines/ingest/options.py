"""What the user says about a file, and the scenario that follows from it."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from chanlab.errors import InputError
from chanlab.formats.raw import check_raw_type
from chanlab.formats.variable import show_shape
from chanlab.pipelines.ingest.axes import ARRAY_AXES, Grids
from chanlab.radio.arrays import Mask
from chanlab.radio.dmrs_settings import DmrsSettings
from chanlab.radio.grid_spec import Pilots, check_prefix, check_spacing
from chanlab.radio.impairments import Impairments
from chanlab.radio.layout import SUBCARRIERS_PER_RB
from chanlab.radio.scenario import Scenario
from chanlab.radio.scenario_file import parse_scenario
from chanlab.radio.spec import check_name

DEFAULT_SCS_KHZ = 30.0
DEFAULT_SNR_DB = (0.0, 5.0, 10.0, 15.0, 20.0)


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """Each field is the option of `chanlab data import` with the same name.

    docs/importing.md and docs/captures.md describe them.

    Raises:
        InputError: If a value is out of its range, or two options contradict each other.
    """

    name: str
    axes: str
    var: str | None = None
    real: bool = False
    slots: int = 1
    scs_khz: float | None = None
    cyclic_prefix_ns: float | None = None
    unused: tuple[int, ...] = ()
    snr_db: tuple[float, ...] = ()
    pilot_symbols: tuple[int, ...] = ()
    pilot_period: int | None = None
    pilot_offsets: tuple[int, ...] = ()
    pilot_mask: str | None = None
    received: str | None = None
    sent: str | None = None
    ls: str | None = None
    noise_var: str | None = None
    group: str | None = None
    group_size: int | None = None
    impairments: Impairments | None = None
    seed: int = 0
    noisy: bool = False
    dmrs: DmrsSettings | None = None
    slot_numbers: str | None = None
    raw: str | None = None
    imag_first: bool = False
    fft_order: bool = False
    subcarriers: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        check_name(self.name)
        if self.scs_khz is not None:
            check_spacing(self.scs_khz)
        if self.cyclic_prefix_ns is not None:
            check_prefix(self.cyclic_prefix_ns, self.spacing_khz)
        if self.impairments:
            self.impairments.check_fits((self.spacing_khz,))
        if self.raw is not None:
            check_raw_type(self.raw)
        self._check_together()

    def _check_together(self) -> None:
        if not self.dmrs and bool(self.received) != bool(self.sent):
            raise InputError("--received and --sent go together, unless --dmrs says what was sent")
        if self.dmrs and (self.sent or self.ls or self.pilot_mask or self.has_pattern):
            raise InputError(
                "--dmrs says where the pilots are and what was sent: leave out --sent, --ls and "
                "the --pilot options"
            )
        if self.dmrs and self.var:
            raise InputError(
                "--dmrs is for grids without true channels: name them with --received, and no --var"
            )
        if self.slot_numbers and not self.dmrs:
            raise InputError("--slot-numbers needs --dmrs")
        if self.noisy and self.var and self.is_recorded:
            raise InputError(
                "with --noisy there are no true channels: leave out --var beside --ls or --received"
            )
        first = min(self.subcarriers, default=0)
        if self.subcarriers != tuple(range(first, first + len(self.subcarriers))):
            raise InputError(
                "--subcarriers takes one range, as in 100-711; --unused masks those within it"
            )
        if self.ls and self.received:
            raise InputError("give --ls, or --received with --sent, but not both")
        if self.noise_var and not self.has_noise:
            raise InputError("--noise-var needs --noisy, --ls or --received")
        if self.snr_db and self.has_noise:
            raise InputError("a recording has its own SNR: leave out --snr-db")
        if self.pilot_mask and self.has_pattern:
            raise InputError("--pilot-mask replaces the other --pilot options")
        if self.group and self.group_size:
            raise InputError("give --group or --group-size, but not both")
        if self.slots < 1:
            raise InputError("--slots must be at least 1")
        if self.group_size is not None and self.group_size < 1:
            raise InputError("--group-size must be at least 1")

    @property
    def spacing_khz(self) -> float:
        return DEFAULT_SCS_KHZ if self.scs_khz is None else self.scs_khz

    @property
    def is_recorded(self) -> bool:
        """Whether a variable with a receiver's observations is named."""
        return bool(self.ls or self.received)

    @property
    def has_noise(self) -> bool:
        """Whether the file brings its own noise, so that none is added."""
        return bool(self.is_recorded or self.noisy or self.dmrs)

    @property
    def has_pattern(self) -> bool:
        """Whether any of --pilot-symbols, --pilot-period and --pilot-offsets is given."""
        return bool(self.pilot_symbols or self.pilot_offsets or self.pilot_period is not None)


def scenario_for(
    channels: Grids,
    options: ImportOptions,
    mask: Mask | None = None,
    *,
    has_truth: bool = True,
    ports: int = 1,
) -> Scenario:
    """The scenario that describes a file's data.

    Args:
        channels: The data, whose shape gives the grid and the antennas.
        options: Give the rest.
        mask: True at the pilots, [antenna or 1, symbol, subcarrier]. With None, the --pilot
            options or their defaults place them.
        has_truth: False if the values are noisy LS estimates.
        ports: How many DM-RS ports were sent. Each has a channel to each of the file's antennas.

    Raises:
        InputError: If no scenario has this shape and these options.
    """
    given = options.impairments
    if given and not has_truth and given != Impairments(prg_size=given.prg_size):
        raise InputError("a capture has its own impairments: of --impairments, give only prg_size")
    trajectories, slots, antennas, symbols, subcarriers = channels.shape
    polarisations, columns, rows = map(channels.size, ARRAY_AXES)
    if channels.size("antenna") > 1 or ports > 1:
        polarisations = 1
        columns = antennas * ports
        rows = 1
    fields = {
        "name": options.name,
        "grid": {
            "subcarriers": subcarriers,
            "symbols": symbols,
            "slots": slots,
            "scs_khz": options.spacing_khz,
            "cyclic_prefix_ns": options.cyclic_prefix_ns,
            "unused_subcarriers": options.unused,
        },
        "antennas": {"polarisations": polarisations, "columns": columns, "rows": rows},
        "pilots": _regular_pilots(symbols, options) if mask is None else masked_pilots(mask),
        "channel": {"model": "imported", "noisy": not has_truth},
        "impairments": options.impairments,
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
    if options.is_recorded and symbols > 1:
        # Wrong pilots would read data symbols as pilots, or leave real ones out.
        if not options.pilot_symbols:
            raise InputError("say which symbols hold the recorded pilots, with --pilot-symbols")
        if options.pilot_period is None and not options.pilot_offsets:
            raise InputError(
                "say which subcarriers hold the recorded pilots: --pilot-period 1 for all of "
                "them, or --pilot-period with --pilot-offsets"
            )
    if options.pilot_period is not None:
        period = options.pilot_period
        offsets = options.pilot_offsets or (0,)
    elif options.pilot_offsets:
        period = SUBCARRIERS_PER_RB
        offsets = options.pilot_offsets
    else:
        period = usual.period
        offsets = usual.offsets
    fitting = [symbol for symbol in usual.symbols if symbol < symbols] or [0]
    return {"symbols": options.pilot_symbols or fitting, "period": period, "offsets": offsets}


def masked_pilots(mask: Mask) -> dict[str, Any]:
    """The `pilots` section for a mask [antenna or 1, symbol, subcarrier].

    It uses a period where the mask has one, since models then serve other RB counts too.
    """
    symbols = np.flatnonzero(mask.any(axis=(0, 2))).tolist()
    if (mask == mask[0]).all():  # one entry then stands for all antennas
        mask = mask[:1]
    rows = mask[:, symbols]
    first = rows[0, 0]
    if (rows == first).all():
        for period in range(1, len(first) // 2 + 1):
            if (first[period:] == first[:-period]).all():
                offsets = np.flatnonzero(first[:period]).tolist()
                return {"symbols": symbols, "period": period, "offsets": offsets}
    positions = [[np.flatnonzero(row).tolist() for row in antenna] for antenna in rows]
    return {"symbols": symbols, "positions": positions}
