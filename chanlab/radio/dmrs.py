"""From a received grid with NR DM-RS to an Observation."""

import numpy as np
from numpy.typing import ArrayLike

from chanlab.errors import InputError, TooLargeError
from chanlab.radio.allocation import layout_of_ports
from chanlab.radio.arrays import Complex, from_db
from chanlab.radio.dmrs_settings import SYMBOLS_PER_SLOT, DmrsSettings
from chanlab.radio.dmrs_tables import Port, dmrs_port, dmrs_subcarriers, dmrs_symbols
from chanlab.radio.gold import gold_bits
from chanlab.radio.layout import MAX_SLOTS, SUBCARRIERS_PER_RB
from chanlab.radio.numerology import slot_numbers, symbol_phases
from chanlab.radio.observation import Observation
from chanlab.radio.scenario import AnyScenario, Scenario

__all__ = ["DmrsSettings", "dmrs_grid", "observe_grid"]

_PILOTS_PER_RB = {1: 6, 2: 4}  # by configuration type


def dmrs_grid(settings: DmrsSettings, slots: int, subcarriers: int, scs_khz: float) -> Complex:
    """The DM-RS that a transmitter sends, before upconversion: `carrier_ghz` does not change it.

    Args:
        settings: The configuration, and the number of the first slot.
        slots: How many consecutive slots to make.
        subcarriers: The width of the allocation, in whole RB of 12.
        scs_khz: The subcarrier spacing, which tells how many slots a frame has.

    Returns:
        complex64 [slot, port, symbol, subcarrier], for each of `settings.ports`. It is zero where
        the port has no pilot.

    Raises:
        InputError: If `scs_khz` is no spacing of NR, or a frame has no slot `slot_number`.
    """
    symbols = np.array(dmrs_symbols(settings))[:, None]
    grid = np.zeros((slots, len(settings.ports), SYMBOLS_PER_SLOT, subcarriers), np.complex64)
    sequence = _sequence(settings, slots, subcarriers, scs_khz)
    for index, number in enumerate(settings.ports):
        port = dmrs_port(settings.config_type, number)
        positions = dmrs_subcarriers(settings.config_type, port, subcarriers)
        grid[:, index, symbols, positions] = _covered(sequence, port, settings)
    return grid * np.float32(from_db(settings.boost_db / 2))


def observe_grid(
    received: ArrayLike,
    settings: DmrsSettings,
    scenario: AnyScenario,
    scs_khz: float | None = None,
    noise_var: ArrayLike | None = None,
    *,
    prg_size: int | None = None,
) -> Observation:
    """LS estimates on the DM-RS of a received grid.

    The pilots follow from `settings`, and the RB and antenna counts from the grid. The rest of the
    layout is the scenario's.

    Where ports share subcarriers, despreading puts the mean of two or four pilots on each of
    them. N equal values of variance `noise_var` weigh as much as their mean does, so the variance
    stays as given. But it can no longer be estimated from the pilots, and is then required.

    Args:
        received: Complex [batch, slot, antenna, symbol, subcarrier], with 14 symbols and the
            whole RB of the allocation.
        settings: What was sent.
        scenario: That of the model which is to take the observation.
        scs_khz: The subcarrier spacing, which is needed if the scenario has several.
        noise_var: The variance of one received resource element: a number, [batch] or
            [batch, slot].
        prg_size: How many RB share a precoder, counted from point A. 0 is the whole band, and
            None is as in the scenario.

    Returns:
        An observation whose antennas are the receive antennas for the first port, then those for
        the second, and so on.

    Raises:
        InputError: If the grid has another shape or is not finite, the scenario has no slots of
            14 symbols, or ports share a CDM group and `noise_var` is missing.
    """
    if not isinstance(scenario, Scenario) or scenario.grid.symbols != SYMBOLS_PER_SLOT:
        raise InputError(f"DM-RS needs OFDM slots of 14 symbols, which {scenario.name} has not")
    grid = np.asarray(received)
    _check_grid(grid)
    _, slots, antennas, _, width = grid.shape
    symbols = dmrs_symbols(settings)
    ports = [dmrs_port(settings.config_type, number) for number in settings.ports]
    positions = [dmrs_subcarriers(settings.config_type, port, width) for port in ports]
    layout = layout_of_ports(
        scenario, width, scs_khz, symbols, positions, antennas, prg_size, settings.first_rb
    )
    sent = ports + [dmrs_port(settings.config_type, number) for number in settings.other_ports]
    if noise_var is None and any(_others_in_group(port, sent) for port in ports):
        raise InputError(
            "the ports share a CDM group, and after despreading the pilots no longer show the "
            "noise: give noise_var"
        )

    sequence = _sequence(settings, slots, width, layout.scs_khz)
    phases = None
    if settings.carrier_ghz is not None:
        numbers = slot_numbers(settings.slot_number, slots, layout.scs_khz)
        phases = symbol_phases(settings.carrier_ghz, numbers, layout.scs_khz)
        sequence = sequence * phases[:, list(symbols), None]

    boost = float(from_db(settings.boost_db))
    on_symbols = grid[..., list(symbols), :]
    parts = []
    with np.errstate(over="ignore", invalid="ignore"):  # Observation names what is not finite
        for port, columns in zip(ports, positions, strict=True):
            ls = on_symbols[..., columns] * _covered(sequence, port, settings).conj()[:, None]
            parts.append(_despread(ls, port, sent)[..., layout.used[columns]] / boost**0.5)
    values = np.concatenate(parts, axis=2)
    variance = None if noise_var is None else np.asarray(noise_var, dtype=np.float64) / boost
    return Observation(values, layout, variance, descrambled=True, symbol_phases=phases)


def _others_in_group(port: Port, sent: list[Port]) -> list[Port]:
    """The other ports that were sent on the same subcarriers: in the same CDM group."""
    return [other for other in sent if other.shift == port.shift and other != port]


def _despread(ls: Complex, port: Port, sent: list[Port]) -> Complex:
    """Average over no more of the cover code than it takes to cancel the group's other ports."""
    others = _others_in_group(port, sent)
    # A port with the same code over time can be cancelled only over frequency, and vice versa.
    in_frequency = any(other.over_time == port.over_time for other in others)
    in_time = any(other.over_frequency == port.over_frequency for other in others)
    if others and not in_frequency:  # where either would do
        in_time = True
    if in_frequency:
        ls = np.repeat((ls[..., ::2] + ls[..., 1::2]) / 2, 2, axis=-1)
    if in_time:
        ls = np.repeat((ls[..., ::2, :] + ls[..., 1::2, :]) / 2, 2, axis=-2)
    return ls


def _check_grid(grid: np.ndarray) -> None:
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


def _covered(sequence: Complex, port: Port, settings: DmrsSettings) -> Complex:
    """The sequence, [slot, pilot_symbol, pilot], times the port's orthogonal cover code."""
    covered = sequence.copy()
    covered[..., 1::2] *= port.over_frequency
    if settings.length == 2:
        covered[:, 1::2] *= port.over_time
    return covered


def _sequence(settings: DmrsSettings, slots: int, width: int, scs_khz: float) -> Complex:
    """r(n) of clause 6.4.1.1.1.1, [slot, pilot_symbol, pilot]. It starts at point A."""
    numbers = slot_numbers(settings.slot_number, slots, scs_khz)
    count = np.add.outer(SYMBOLS_PER_SLOT * numbers, dmrs_symbols(settings)) + 1
    c_init = (2**17 * count * (2 * settings.n_id + 1) + 2 * settings.n_id + settings.n_scid) % 2**31
    bits_per_rb = 2 * _PILOTS_PER_RB[settings.config_type]
    stop_rb = settings.first_rb + width // SUBCARRIERS_PER_RB
    bits = gold_bits(c_init, settings.first_rb * bits_per_rb, stop_rb * bits_per_rb)
    parts = (1 - 2 * bits.astype(np.float32)) * np.float32(0.5**0.5)
    return parts.view(np.complex64)
