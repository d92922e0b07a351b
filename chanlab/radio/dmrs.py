"""From a received grid with NR DM-RS to an Observation.

Symbol positions, the Gold sequence and the cover codes are Sionna's, imported on first use.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.arrays import Complex, Index, from_db
from chanlab.radio.dmrs_settings import SYMBOLS_PER_SLOT, DmrsSettings
from chanlab.radio.layout import MAX_SLOTS, SUBCARRIERS_PER_RB, PilotLayout
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import AnyScenario, Scenario

__all__ = ["DmrsSettings", "dmrs_grid", "observe_grid"]

_SPACINGS_KHZ = (15, 30, 60, 120, 240, 480, 960)
# For each configuration type: the period, and within it the pair of subcarriers of CDM group 0.
_PAIRS = {1: (4, (0, 2)), 2: (6, (0, 1))}


@dataclass(frozen=True)
class _Port:
    """A row of Table 6.4.1.1.3-1 or -2: the second weight of each cover code is 1 or -1."""

    shift: int
    over_frequency: int
    over_time: int


def dmrs_grid(settings: DmrsSettings, slots: int, subcarriers: int, scs_khz: float) -> Complex:
    """What each of `settings.ports` sends, zero elsewhere: [slot, port, symbol, subcarrier]."""
    symbols = np.array(_symbols(settings))[:, None]
    grid = np.zeros((slots, len(settings.ports), SYMBOLS_PER_SLOT, subcarriers), np.complex64)
    sequence = _sequence(settings, slots, subcarriers, scs_khz)
    for index, number in enumerate(settings.ports):
        port = _port(settings.config_type, number)
        positions = _subcarriers(settings, port, subcarriers)
        grid[:, index, symbols, positions] = _covered(sequence, port, settings)
    return grid * np.float32(from_db(settings.boost_db / 2))


def observe_grid(
    received: ArrayLike,
    settings: DmrsSettings,
    scenario: AnyScenario,
    scs_khz: float | None = None,
    noise_var: ArrayLike | None = None,
) -> Observation:
    """LS estimates on the scenario's pilots, from [batch, slot, antenna, symbol, subcarrier].

    The scenario's antennas are the receive antennas for the first port, then for the second, and
    so on. `noise_var` is that of one received resource element.

    Where ports share subcarriers, despreading puts the mean of two or four pilots on each of
    them. N equal values of variance `noise_var` weigh as much as their mean does, so the variance
    stays as given; but it can no longer be estimated from the pilots, and is then required.
    """
    grid = np.asarray(received)
    layout = _layout(grid, settings, scenario, scs_khz)
    ports = [_port(settings.config_type, number) for number in settings.ports]
    positions = [_subcarriers(settings, port, layout.subcarriers) for port in ports]
    _check_pilots(layout, settings, positions, scenario.name)
    sent = ports + [_port(settings.config_type, number) for number in settings.other_ports]
    if noise_var is None and any(len({p for p in sent if p.shift == q.shift}) > 1 for q in ports):
        raise InputError(
            "the ports share a CDM group, and after despreading the pilots no longer show the "
            "noise: give noise_var"
        )

    sequence = _sequence(settings, grid.shape[1], layout.subcarriers, layout.scs_khz)
    boost = float(from_db(settings.boost_db))
    on_symbols, parts = grid[..., list(layout.pilot_symbols), :], []
    with np.errstate(over="ignore", invalid="ignore"):  # Observation names what is not finite
        for port, columns in zip(ports, positions, strict=True):
            ls = on_symbols[..., columns] * _covered(sequence, port, settings).conj()[:, None]
            parts.append(_despread(ls, port, sent)[..., layout.used[columns]] / boost**0.5)
    values = np.concatenate(parts, axis=2)
    variance = None if noise_var is None else np.asarray(noise_var, dtype=np.float64) / boost
    return Observation(values, scenario.layout_for(values.shape, scs_khz), variance)


def _despread(ls: Complex, port: _Port, sent: list[_Port]) -> Complex:
    """Average over no more of the code than it takes to cancel the group's other ports."""
    differences = {
        (other.over_frequency != port.over_frequency, other.over_time != port.over_time)
        for other in sent
        if other.shift == port.shift
    }
    in_frequency = (True, False) in differences
    if in_frequency:
        ls = np.repeat((ls[..., ::2] + ls[..., 1::2]) / 2, 2, axis=-1)
    if (False, True) in differences or ((True, True) in differences and not in_frequency):
        ls = np.repeat((ls[..., ::2, :] + ls[..., 1::2, :]) / 2, 2, axis=-2)
    return ls


def _layout(
    grid: np.ndarray, settings: DmrsSettings, scenario: AnyScenario, scs_khz: float | None
) -> PilotLayout:
    if not isinstance(scenario, Scenario) or scenario.grid.symbols != SYMBOLS_PER_SLOT:
        raise InputError(f"DM-RS needs OFDM slots of 14 symbols, which {scenario.name} has not")
    if grid.dtype.kind not in "iufc":
        raise InputError(f"the received grid holds {grid.dtype}; expected complex numbers")
    if grid.ndim != 5 or 0 in grid.shape or grid.shape[3] != SYMBOLS_PER_SLOT:
        raise InputError(
            f"the received grid has shape {grid.shape}; "
            "expected [batch, slot, antenna, symbol, subcarrier] with 14 symbols"
        )
    if grid.shape[1] > MAX_SLOTS:
        raise TooLargeError(f"{grid.shape[1]} slots are past the limit of {MAX_SLOTS}")
    if grid.shape[4] % SUBCARRIERS_PER_RB:
        raise InputError(f"{grid.shape[4]} subcarriers are not whole RB: send the allocation alone")
    if grid.shape[2] * len(settings.ports) != scenario.antennas.count:
        raise InputError(
            f"{scenario.name} has {scenario.antennas.count} antennas, which must be the receive "
            f"antennas ({grid.shape[2]}) times the ports ({len(settings.ports)})"
        )
    return scenario.layout(grid.shape[4], scs_khz)


def _check_pilots(
    layout: PilotLayout, settings: DmrsSettings, positions: list[Index], name: str
) -> None:
    if _symbols(settings) != layout.pilot_symbols:
        raise InputError(
            f"this DM-RS lies on symbols {list(_symbols(settings))} and the pilots of {name} on "
            f"{list(layout.pilot_symbols)}: change the settings or the scenario"
        )
    for antenna, pilots in enumerate(layout.pilot_subcarriers):
        index = antenna * len(positions) // layout.antennas
        sent = positions[index][layout.used[positions[index]]].tolist()
        if sent != list(pilots):
            raise InputError(
                f"port {settings.ports[index]} has {len(sent)} pilots, starting on subcarriers "
                f"{sent[:6]}, and antenna {antenna} of {name} has {len(pilots)}, starting on "
                f"{list(pilots[:6])}: change the settings or the scenario"
            )


def _subcarriers(settings: DmrsSettings, port: _Port, width: int) -> Index:
    period, pair = _PAIRS[settings.config_type]
    return np.add.outer(np.arange(0, width, period), pair).ravel() + port.shift


def _covered(sequence: Complex, port: _Port, settings: DmrsSettings) -> Complex:
    covered = sequence.copy()
    covered[..., 1::2] *= port.over_frequency
    if settings.length == 2:
        covered[:, 1::2] *= port.over_time
    return covered


def _sequence(settings: DmrsSettings, slots: int, width: int, scs_khz: float) -> Complex:
    """r(n) of clause 6.4.1.1.1.1, [slot, pilot_symbol, pilot]. It starts at point A."""
    if scs_khz not in _SPACINGS_KHZ:
        raise InputError(f"{scs_khz:g} kHz is not a spacing of NR: use one of {_SPACINGS_KHZ}")
    per_frame = round(scs_khz / 1.5)
    if settings.slot_number >= per_frame:
        raise InputError(
            f"slot_number is {settings.slot_number}; at {scs_khz:g} kHz a frame has slots 0 to "
            f"{per_frame - 1}"
        )
    per_rb = 2 * SUBCARRIERS_PER_RB // _PAIRS[settings.config_type][0]
    start = settings.first_rb * per_rb
    stop = start + width // SUBCARRIERS_PER_RB * per_rb
    numbers = (settings.slot_number + np.arange(slots)) % per_frame
    count = np.add.outer(SYMBOLS_PER_SLOT * numbers, _symbols(settings)) + 1
    seeds = (2**17 * count * (2 * settings.n_id + 1) + 2 * settings.n_id + settings.n_scid) % 2**31
    return np.array([[_qpsk(seed, stop)[start:] for seed in row] for row in seeds.tolist()])


@lru_cache(maxsize=512)
def _qpsk(c_init: int, length: int) -> Complex:
    signs = 1 - 2 * _sionna().utils.generate_prng_seq(2 * length, c_init)
    return ((signs[::2] + 1j * signs[1::2]) / np.sqrt(2)).astype(np.complex64)


@lru_cache(maxsize=256)
def _symbols(settings: DmrsSettings) -> tuple[int, ...]:
    # Type A counts from the start of the slot, wherever the allocation starts.
    first = 0 if settings.mapping_type == "a" else settings.first_symbol
    config = _sionna().PUSCHConfig(
        mapping_type=settings.mapping_type.upper(),
        symbol_allocation=[first, settings.last_symbol + 1 - first],
    )
    config.dmrs.length = settings.length
    config.dmrs.additional_position = settings.additional_position
    config.dmrs.type_a_position = settings.type_a_position
    return tuple(config.dmrs_symbol_indices)


@lru_cache
def _port(config_type: int, number: int) -> _Port:
    config = _sionna().PUSCHDMRSConfig(config_type=config_type)
    config.dmrs_port_set = [number]
    return _Port(config.deltas[0], int(config.w_f[1, 0]), int(config.w_t[1, 0]))


def _sionna() -> Any:
    from sionna.phy import nr

    return nr
