"""Whether the pilots hold a channel at all.

Descrambled with the wrong sequence they keep their power, and no longer correlate.
"""

from chanlab.estimators.stages.arrays import Array, namespace, squared
from chanlab.estimators.stages.offsets import limited
from chanlab.radio.layout import PilotLayout

# With fewer pairs of pilots, noise is too often as coherent as a channel.
_FEWEST_PAIRS = 16
_LEAST_SNR = 1.0  # below it, a channel hardly makes neighbouring pilots alike
_STANDARD_ERRORS = 3.0  # of the correlation that noise alone shows
_LEAST_COHERENCE = 0.25  # of what the pilots' power over the noise would give
# The sequences of two symbols have nearly the same seed. Under a wrong one, they can be 0.6 alike.
_LEAST_COHERENCE_IN_TIME = 0.7


def looks_scrambled(values: Array, noise_var: Array | None, layout: PilotLayout) -> Array:
    """Which slots hold power but no channel, [batch, slot].

    Without `noise_var`, that is also true where a channel is too weak to show.
    """
    xp = namespace(values)
    values = limited(values)  # a strong interferer does not correlate either
    power = squared(values).mean(axis=(-3, -2, -1))
    symbols = len(layout.pilot_symbols)
    pairs = layout.antennas * symbols * (len(layout.pilot_subcarriers[0]) - 2)
    if pairs < _FEWEST_PAIRS:
        return power < 0  # false everywhere, in arrays and tensors alike

    # Despreading makes direct neighbours equal, so pilots are compared with the next but one.
    correlation = (values[..., 2:] * values[..., :-2].conj()).mean(axis=(-3, -2, -1))
    correlation = xp.sqrt(squared(correlation))
    if noise_var is None:
        signal = power
        chance = _STANDARD_ERRORS * (layout.antennas / pairs) ** 0.5
        uncorrelated = correlation < min(chance, _LEAST_COHERENCE) * power
    else:
        signal = power - noise_var
        uncorrelated = (signal > _LEAST_SNR * noise_var) & (correlation < _LEAST_COHERENCE * signal)
    if layout.pilot_symbols[-1] - layout.pilot_symbols[0] <= 1:
        return uncorrelated

    # A channel with very late paths differs from pilot to pilot, but stays the same in time.
    in_time = (values[..., -1, :] * values[..., 0, :].conj()).mean(axis=(-2, -1))
    return uncorrelated & (xp.sqrt(squared(in_time)) < _LEAST_COHERENCE_IN_TIME * signal)
