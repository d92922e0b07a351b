"""Learning a mixture of zero-mean Gaussians along one axis, from seeds and clean snapshots.

Seeds are chosen greedily by the likelihood that each adds. EM then sets their weights, and moves
their covariances toward the data as far as held-out trajectories say that this helps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from chanlab.estimators.families.lmmse.statistics import log_likelihoods
from chanlab.radio.arrays import Complex, Index, Real
from chanlab.radio.factored import root_of, squared

# The share of the prior that is spread evenly, for channels that the training data lacks.
_EVEN_SHARE = 0.05
# In nats a trajectory: the least gain for which a seed is added, or sample covariances are kept.
_LEAST_GAIN = 0.002
_LEAST_ADAPTED_GAIN = 0.25
# How many trajectories a component's seed, and the pooled covariance, count for in the M-step.
_PRIORS = ((10.0, 1.0), (0.0, 3.0))
_MOST_ADAPTED = 24
_FEWEST_MEMBERS = 4
_EM_STEPS = 4


@dataclass(frozen=True)
class Mixture:
    seeds: Index  # the seed of each component
    weights: Real
    adapted: dict[int, Complex]  # by component: the root that replaces its seed's


def learn_mixture(
    train: Complex,
    held_out: Complex,
    seeds: Sequence[Complex],
    generic: int,
    size: int,
    floor: float,
    has_time: Callable[[], bool],
) -> Mixture:
    """Keep the first `generic` seeds, of which the first is the pooled root; learn `size` more.

    Snapshots are [trajectory, snapshot, position]. Roots have orthogonal columns, and `floor` is
    the noise variance that the mixture is meant for.
    """
    scores = log_likelihoods(train, seeds, floor)
    plain = mixture_of_seeds(scores, generic, size)

    def held_out_score(mixture: Mixture) -> float:
        roots = [mixture.adapted.get(i, seeds[seed]) for i, seed in enumerate(mixture.seeds)]
        joint = log_likelihoods(held_out, roots, floor) + np.log(mixture.weights)
        return logsumexp(joint, axis=1).mean()

    best, to_beat = plain, held_out_score(plain) + _LEAST_ADAPTED_GAIN
    starts = np.array(pick(scores[:, 1:], [], min(size, _MOST_ADAPTED)), dtype=int) + 1
    for prior in _PRIORS if len(starts) else ():
        members, own = softmax(scores[:, starts], axis=1), starts
        for _ in range(_EM_STEPS):
            enough = members.sum(axis=0) >= _FEWEST_MEMBERS
            if not (enough.any() and has_time()):
                break
            own, members = own[enough], members[:, enough]
            roots = _m_step(train, members, [seeds[i] for i in own], seeds[0], prior, floor)
            own_scores = log_likelihoods(train, roots, floor)
            mixture = Mixture(
                np.concatenate([np.arange(generic), own]),
                _weights(np.hstack([scores[:, :generic], own_scores])),
                dict(enumerate(roots, start=generic)),
            )
            if (score := held_out_score(mixture)) <= to_beat:
                break
            best, to_beat, members = mixture, score, softmax(own_scores, axis=1)
    return best


def mixture_of_seeds(scores: Real, generic: int, size: int) -> Mixture:
    """Seeds as they are, chosen and weighted by their log likelihoods, [trajectory, seed]."""
    picked = pick(scores, list(range(generic)), size)
    chosen = np.array([*range(generic), *picked])
    return Mixture(chosen, _weights(scores[:, chosen]), {})


def pick(scores: Real, given: list[int], size: int) -> list[int]:
    """Greedily, the columns that most raise the sum of each trajectory's best score."""
    picked: list[int] = []
    if not scores.size:
        return picked
    best = scores[:, given].max(axis=1) if given else scores.min(axis=1) - 1
    while len(picked) < size:
        gains = (scores - best[:, None]).clip(0).mean(axis=0)
        if gains.max() < _LEAST_GAIN:
            break
        picked.append(int(gains.argmax()))
        best = np.maximum(best, scores[:, picked[-1]])
    return picked


def _weights(scores: Real) -> Real:
    likelihoods = softmax(scores, axis=1)
    weights = even = np.full(scores.shape[1], 1 / scores.shape[1])
    for _ in range(30):
        weights = weights * (likelihoods / (likelihoods @ weights)[:, None]).mean(axis=0)
        weights = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE * even
    return weights


def _m_step(
    train: Complex,
    members: Real,
    seeds: list[Complex],
    pooled: Complex,
    prior: tuple[float, float],
    floor: float,
) -> list[Complex]:
    """Each component's covariance, worked out within the span of the pooled one."""
    powers = squared(pooled).sum(axis=0)
    basis = pooled / np.sqrt(powers)
    inside = train @ basis.conj().astype(np.complex64)
    roots = []
    for share, seed in zip(members.T, seeds, strict=True):
        near = share > 0.01
        rows = inside[near] * np.sqrt(share[near] / train.shape[1])[:, None, None]
        rows, seed = rows.reshape(-1, len(powers)), basis.conj().T @ seed
        total = rows.T @ rows.conj() + prior[0] * seed @ seed.conj().T + prior[1] * np.diag(powers)
        roots.append(basis @ root_of(total / (share[near].sum() + sum(prior)), floor / 100))
    return roots
