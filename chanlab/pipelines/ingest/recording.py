"""Observations that came with the channels: received and sent grids, or LS estimates."""

from dataclasses import dataclass, field

import numpy as np

from chanlab.errors import InputError
from chanlab.formats.variable import show_shape
from chanlab.pipelines.ingest.axes import Grids
from chanlab.pipelines.ingest.quality import Findings
from chanlab.pipelines.ingest.sources import Sources
from chanlab.platform.shards import EXCLUDED, shard_size
from chanlab.radio.arrays import Complex, Index, Mask, Real, energy, to_db
from chanlab.radio.layout import PilotLayout

_AXES = "[trajectory, slot, antenna, symbol, subcarrier]"
_ROUNDING = 1e-10  # of the power; a smaller error is no noise
# The gain from the truth to the LS estimates should be 1. Below this, pilots count as lost, if
# the gain also lies so many standard errors from 1.
_LOST_GAIN = 0.2
_LOST_STANDARD_ERRORS = 5


def pilot_mask(sources: Sources) -> Mask | None:
    """True at the pilots, [antenna or 1, symbol, subcarrier].

    It comes from --pilot-mask, or from a sent grid that is zero elsewhere. It is None where the
    --pilot options or their defaults decide.

    Raises:
        InputError: If nothing tells where recorded pilots are, or they move from slot to slot.
    """
    options = sources.options
    if options.pilot_mask is not None:
        return _constant_mask(sources.grids(options.pilot_mask, may_be_real=True), sources)
    if options.has_pattern or not options.is_recorded:
        return None
    if sources.channels.shape[3] == 1 and options.ls:
        return None
    # Data symbols look like pilots, so only zeros around them can tell where the pilots are.
    if options.sent is not None:
        sent = sources.grids(options.sent, may_be_real=True)
        used = np.delete(sent.read(0, 1), [k for k in options.unused if k < sent.shape[4]], axis=4)
        if sent.shape[3] == 1 or (used == 0).mean() >= 0.5:
            return _constant_mask(sent, sources)
    raise InputError(
        "say where the recorded pilots are: --pilot-mask VAR, or --pilot-symbols with "
        "--pilot-period and --pilot-offsets (--pilot-period 1 for whole symbols)"
    )


def _constant_mask(grids: Grids, sources: Sources) -> Mask:
    check_fit(grids, sources, broadcast=(0, 1, 2))
    first = grids.read(0, 1)[0, 0] != 0
    step = shard_size(grids.shape[1:])
    for start in range(0, grids.shape[0], step):
        differs = ((grids.read(start, start + step) != 0) != first).any(axis=(1, 2, 3, 4))
        if differs.any():
            raise InputError(
                f"the pilots in {grids.variable.name} move: sample {start + differs.argmax()} "
                "differs from the first slot. Import each pattern as a dataset of its own"
            )
    if not first.any():
        raise InputError(f"{grids.variable.name} marks no pilot")
    return first


def check_fit(grids: Grids, sources: Sources, broadcast: tuple[int, ...]) -> None:
    """Raise InputError unless `grids` has the channels' shape, or 1 on the axes `broadcast`."""
    expected = sources.channels.shape
    for axis, size in enumerate(grids.shape):
        if size != expected[axis] and not (size == 1 and axis in broadcast):
            raise InputError(
                f"as {_AXES}, {grids.variable.name} is {show_shape(grids.shape)} and the channels "
                f"are {show_shape(expected)}: name its axes as {grids.variable.name}@AXES"
            )


@dataclass
class Recording:
    """Reads the LS estimates, and compares them with the truth on the way."""

    sources: Sources
    layout: PilotLayout
    _error: list[Real] = field(default_factory=list)  # mean |LS - truth|^2, [trajectory]
    _gain: list[Complex] = field(default_factory=list)  # sum of LS conj(truth), and of |truth|^2

    def __post_init__(self) -> None:
        sources = self.sources
        options = self.sources.options
        self._values = sources.grids(
            options.ls or options.received or "", may_be_packed=bool(options.ls)
        )
        self._sent = sources.grids(options.sent, may_be_real=True) if options.sent else None
        mask = self.layout.pilot_mask
        shape = self._values.shape
        # LS estimates may come without the grid around them: symbol by symbol, in order.
        counts = mask.sum(axis=(1, 2))
        self._packed = (
            options.ls is not None
            and shape[:3] == sources.channels.shape[:3]
            and shape[3] in (1, len(self.layout.pilot_symbols))
            and bool((counts == shape[3] * shape[4]).all())
        )
        if self._packed and options.fft_order and self._values.bins is None:
            raise InputError("--fft-order cannot shift a list of pilots: give --ls on the grid")
        if not self._packed:
            check_fit(self._values, sources, broadcast=(2,) if self._sent else ())
        if self._sent:
            check_fit(self._sent, sources, broadcast=(0, 1, 2))
        self._given = given_noise_var(sources)

    def read(self, start: int, truth: Complex, power: Real) -> Complex:
        """The observations of `truth`, which begins at trajectory `start`."""
        mask = self.layout.pilot_mask
        stop = start + len(truth)
        values = self._values.read(start, stop)
        if self._packed:
            pilots = values.reshape(*truth.shape[:2], -1)
        else:
            pilots = np.broadcast_to(values, truth.shape)[:, :, mask]
        with np.errstate(all="ignore"):  # what is not finite is reported with the other faults
            if self._sent:
                pilots = pilots / sent_pilots(self._sent, start, truth.shape, self.layout)
            clean = truth[:, :, mask]
            self._error.append(energy(pilots - clean, 1) / clean[0].size)
            products = [(x * clean.conj()).sum(axis=(1, 2)) / power for x in (pilots, clean)]
            self._gain.append(np.stack(products, axis=1))
            grid = np.zeros(truth.shape, pilots.dtype)
            grid[:, :, mask] = pilots
            return self.layout.complete(self.layout.at_pilots(grid))

    @property
    def finite(self) -> Mask:
        """True for the trajectories whose recorded pilots are all finite."""
        return np.isfinite(np.concatenate(self._error))

    def lost(self, power: Real) -> Mask:
        """Trajectories whose pilots hold nothing of their channel, as after a missed packet."""
        with np.errstate(all="ignore"):
            cross, truth_energy = np.concatenate(self._gain).T
            gain = cross / truth_energy
            truth_energy = truth_energy.real
            # What is left of the error once each trajectory is granted a gain of its own.
            gain_error = np.abs(gain - 1) ** 2
            noise = np.concatenate(self._error) / power - gain_error * truth_energy / self._pilots
            beyond_chance = gain_error > _LOST_STANDARD_ERRORS**2 * noise / truth_energy
        # Where few have the right gain, the fault lies in the options, and has its own warning.
        if (np.abs(gain - 1) < 0.5).mean() < 0.25:
            return gain == 0
        return (np.abs(gain) < _LOST_GAIN) & beyond_chance

    def check_truth(self, findings: Findings, power: Real) -> None:
        """Refuse pilots that are their own truth, and warn of a simulation without noise."""
        error = np.concatenate(self._error)[findings.usable]
        if np.median(error / power[findings.usable]) > _ROUNDING:
            return
        if self.sources.options.ls or findings.noise_share.any():
            raise InputError(
                "the recorded LS estimates equal the channels, so any score would be against "
                "itself: name the true channels with --var, or if there are none, import the "
                "estimates alone with --noisy"
            )
        findings.warnings.insert(
            0,
            "the received pilots hold no noise, so ls cannot be beaten on them: leave out "
            "--received and --sent to have noise added, or --var if the channels came from them",
        )

    @property
    def _pilots(self) -> int:
        return int(self.layout.pilot_mask.sum()) * self.sources.channels.shape[1]

    def noise_var(self, power: Real, splits: Index, warnings: list[str]) -> Real:
        """The noise variance over each trajectory's power, and 0 for those that are left out.

        Where the pilots contradict --noise-var or the truth, it adds to `warnings`.
        """
        usable = splits != EXCLUDED
        error = np.concatenate(self._error)[usable]
        power = power[usable]
        measured = _measured(error, power, splits[usable] == 0, self._pilots)
        relative = np.zeros(len(splits))
        relative[usable] = measured if self._given is None else self._given[usable] / power
        gap_db = to_db(relative[usable].mean()) - to_db(measured.mean())
        if abs(gap_db) > 1:
            warnings.append(
                f"--noise-var is {gap_db:+.1f} dB from the error of the LS estimates against the "
                "truth: it should be the variance of one LS estimate, in the file's units"
            )
        cross, truth_energy = np.concatenate(self._gain)[usable].sum(axis=0)
        gain = cross / truth_energy if truth_energy else 0
        if abs(gain - 1) > 0.1 + 4 * np.sqrt(measured.mean() / (self._pilots * len(error))):
            warnings.append(
                f"the LS estimates are {abs(gain):.3g} times the truth, turned by "
                f"{np.angle(gain, deg=True):.0f} degrees, where 1 and 0 are expected: check the "
                "pilots' places, their amplitude and the axes"
            )
        return relative


def sent_pilots(sent: Grids, start: int, shape: tuple[int, ...], layout: PilotLayout) -> Complex:
    """What was sent at the pilots, [trajectory, slot, pilot].

    `shape` is that of the received grids, which begin at trajectory `start`.

    Raises:
        InputError: If a pilot's place is zero in all of them.
    """
    first = start if sent.shape[0] > 1 else 0
    pilots = np.broadcast_to(sent.read(first, first + shape[0]), shape)[:, :, layout.pilot_mask]
    silent = ~pilots.any(axis=(0, 1))
    if silent.any() and pilots.any():
        _, symbol, subcarrier = np.argwhere(layout.pilot_mask)[silent.argmax()]
        raise InputError(
            f"{sent.variable.name} is zero at symbol {symbol}, subcarrier {subcarrier}, where "
            "a pilot should be (indices start at 0): check the pilot options, or --unused"
        )
    return pilots


def given_noise_var(sources: Sources) -> Real | None:
    """--noise-var for each trajectory, in the file's units."""
    given = sources.options.noise_var
    if given is None:
        return None
    try:
        values = np.full((sources.channels.shape[0], 1), float(given))
    except ValueError:
        values = sources.per_sample(given)
    if values.dtype.kind not in "fiu" or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"--noise-var {given} must be a power, finite and not negative: not dB")
    return values.mean(axis=1, dtype=np.float64)


def _measured(error: Real, power: Real, training: Mask, pilots: int) -> Real:
    """The noise variance over the power, from the errors of the LS estimates.

    Where the trajectories share one SNR or one noise floor, the training data's mean stands for
    all: an estimator is then told nothing about the noise that its own sample happened to draw.
    """
    by_chance = 1.5 / np.sqrt(pilots)  # the mean of n exponentials varies by 1 / sqrt(n)
    for unit in (power, np.ones_like(power)):
        level = (error / unit)[training].mean()
        if np.std(error / unit) <= by_chance * level:
            return level * unit / power
    return error / power
