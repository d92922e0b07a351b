"""The stages in the order of the signal: groups, offsets off, the family, guard, offsets back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from chanlab.estimators.stages.align import AlignedSet, Rotation, alignment
from chanlab.estimators.stages.arrays import Array, namespace, skippable, squared
from chanlab.estimators.stages.groups import Groups, precoder_groups, whole_band
from chanlab.estimators.stages.guard import Guard
from chanlab.estimators.stages.scrambling import looks_scrambled
from chanlab.estimators.stages.usual import UsualOffsets
from chanlab.radio.channel_set import ChannelSet
from chanlab.radio.layout import PilotLayout

# From pilots, their noise variance and their layout to the channel and its error variance, both
# with five axes.
FamilyEstimate = Callable[[Array, Array, PilotLayout], tuple[Array, Array]]
# From pilots and their layout to their noise variance, [batch, slot].
NoiseEstimate = Callable[[Array, PilotLayout], Array]

_WARNINGS = {
    "scrambling": "the pilots of {} hold no channel; likely causes are a wrong scrambling "
    "identity (n_id, n_scid), slot number (slot_number) or first RB (first_rb)",
    "misfit": "the pilots of {} contradict the model, so the estimate there follows the pilots "
    "alone; check the timing, prg_size and carrier_ghz, or sweep on such signals",
    "offset": "the pilots of {} show a timing or frequency offset that the model was not fitted "
    "on, so it was taken off first; sweep with an impairments section that has it",
    "noise": "the pilots of {} hold more noise than expected, so the error variance there is "
    "raised; check noise_var, and look for an interferer",
}


@dataclass(frozen=True)
class Staged:
    """An estimate on its way through the stages. The axes are those of `Estimate`."""

    channel: Array
    error_var: Array
    noise_var: Array
    flags: dict[str, Array]  # by kind of warning, the slots that it concerns, [batch, slot]

    def warnings(self) -> tuple[str, ...]:
        """One sentence for each kind of flag that any slot has."""
        return tuple(
            f"{kind}: " + _WARNINGS[kind].format(f"{slots.sum()} of {slots.size} slots")
            for kind, slots in self.flags.items()
            if slots.any()
        )


@dataclass(frozen=True)
class _Band:
    """Precoder groups that look alike, with their offsets off."""

    values: Array  # the pilots as the family gets them
    rotation: Rotation | None  # that was taken off them
    flags: dict[str, Array]


@dataclass(frozen=True)
class Stages:
    """The stages of one model."""

    align: bool
    guard: bool
    usual: UsualOffsets | None  # None for a model that is at home with any offset
    expects_interference: bool  # the model weighs each pilot by its own noise
    takes: Callable[[PilotLayout], bool]  # whether the model can take a layout

    def groups(self, layout: PilotLayout) -> tuple[Groups, ...]:
        """A model that cannot take the precoder groups as bands gets the whole band."""
        groups = precoder_groups(layout)
        if not layout.precoder_edges or all(self.takes(each.layout) for each in groups):
            return groups
        return whole_band(layout)

    def inside(self, channels: ChannelSet) -> ChannelSet:
        """Channels to fit on: their first precoder group, aligned if the estimates will be."""
        first_groups = (self.groups(layout)[0].layout for layout in channels.layouts)
        layouts = tuple(dict.fromkeys(first_groups))
        if layouts != channels.layouts:
            channels = channels.through(layouts)
        return AlignedSet.around(channels) if self.align else channels

    def run(
        self,
        family: FamilyEstimate,
        values: Array,
        noise_var: Array | NoiseEstimate,
        layout: PilotLayout,
        descrambled: bool = False,
    ) -> Staged:
        """The family's estimate inside the stages.

        Args:
            family: Is called once for each kind of precoder group.
            values: A normalised observation's pilots.
            noise_var: Their noise variance, [batch, slot], or a way to estimate it.
            layout: That of the whole band.
            descrambled: Whether a DM-RS sequence was taken off the pilots.
        """
        all_groups = self.groups(layout)
        bands = [self._offsets_off(groups, values) for groups in all_groups]
        given_noise_var = None if callable(noise_var) else noise_var
        noise_given = given_noise_var is not None
        if callable(noise_var):
            by_group = []
            for groups, band in zip(all_groups, bands, strict=True):
                by_group += groups.separate(noise_var(band.values, groups.layout))
            noise_var = sum(by_group) / len(by_group)

        answers = []
        for groups, band in zip(all_groups, bands, strict=True):
            noise = groups.repeat(noise_var)
            answer = Staged(*family(band.values, noise, groups.layout), noise, band.flags)
            if self.guard:
                answer = self._guarded(answer, band.values, groups.layout, noise_given)
            if band.rotation:
                answer = replace(answer, channel=band.rotation.onto_grid(answer.channel))
            answers.append(answer)

        answer = _side_by_side(all_groups, answers, noise_var)
        if self.guard and (noise_given or descrambled):
            scrambled = looks_scrambled(values, given_noise_var, layout)
            answer = _with_scrambling(answer, values, scrambled)
        return answer

    def _offsets_off(self, groups: Groups, values: Array) -> _Band:
        """All offsets with `align`; else with `guard` those that training did not have."""
        values = groups.cut(values)
        rotation = None
        flags = {}
        if self.align:
            rotation = alignment(values, groups.layout)
        elif self.guard and self.usual:
            rotation, flags["offset"] = self.usual.excess(values, groups.layout)
        if rotation:
            values = rotation.off_pilots(values)
        return _Band(values, rotation, flags)

    def _guarded(
        self, answer: Staged, values: Array, layout: PilotLayout, noise_given: bool
    ) -> Staged:
        """The guard takes the slots of all trajectories along one axis."""
        slots = int(values.shape[1])
        error_var = answer.error_var
        if error_var.shape[:2] != values.shape[:2]:  # give every slot a value of its own
            error_var = error_var + 0 * answer.noise_var[:, :, None, None, None]

        def by_slot(array: Array) -> Array:
            return array.reshape(-1, *map(int, array.shape[2:]))

        def by_trajectory(array: Array) -> Array:
            return array.reshape(-1, slots, *map(int, array.shape[1:]))

        guard = Guard(
            layout,
            noise_given=noise_given,
            expects_interference=self.expects_interference,
            sensitive_to_offsets=self.usual is not None,
        )
        found = guard(*map(by_slot, (values, answer.noise_var, answer.channel, error_var)))
        flags = {"misfit": by_trajectory(found.misfit), "noise": by_trajectory(found.noisy)}
        return Staged(
            channel=by_trajectory(found.channel),
            error_var=by_trajectory(found.error_var),
            noise_var=answer.noise_var,
            flags=answer.flags | flags,
        )


def _side_by_side(groups: tuple[Groups, ...], answers: list[Staged], noise_var: Array) -> Staged:
    """The precoder groups' estimates as one band. A slot is flagged if any of its groups is."""
    if len(groups) == len(groups[0].pilots) == 1:
        return answers[0]
    xp = namespace(noise_var)
    channels = []
    variances = []
    flags: dict[str, Array] = {}
    for each, answer in zip(groups, answers, strict=True):
        channels += each.separate(answer.channel)
        variances += each.separate(answer.error_var + 0 * answer.channel.real)
        for kind, slots in answer.flags.items():
            for group in each.separate(slots):
                flags[kind] = flags[kind] | group if kind in flags else group
    channel = xp.concatenate(channels, axis=-1)
    return Staged(channel, xp.concatenate(variances, axis=-1), noise_var, flags)


def _with_scrambling(answer: Staged, values: Array, scrambled: Array) -> Staged:
    """Nothing is known of such a slot's channel, and that explains its other flags."""
    if skippable(scrambled):
        return answer
    power = squared(values).mean(axis=(2, 3, 4))
    unknown = namespace(values).where(scrambled, power, 0 * power)[:, :, None, None, None]
    flags = {kind: slots & ~scrambled for kind, slots in answer.flags.items()}
    flags = {"scrambling": scrambled} | flags
    return Staged(answer.channel, answer.error_var + unknown, answer.noise_var, flags)
