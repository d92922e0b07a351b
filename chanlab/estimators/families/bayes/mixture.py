"""Learning a mixture of zero-mean Gaussians along one axis, from seeds and clean snapshots.

Seeds are chosen greedily by the likelihood that each adds. EM then sets their weights, and moves
their covariances toward the data as far as held-out trajectories say that this helps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from chanlab.estimators.families.lmmse.statistics import DEPTH_BELOW_NOISE, log_likelihoods
from chanlab.radio.arrays import Complex, Index, Real, squared
from chanlab.radio.factored import root_of

# The share of the prior that is spread evenly, for channels that the training data lacks.
_UNIFORM_PRIOR_SHARE = 0.05
# In nats a trajectory: the least gain for which a seed is added, or sample covariances are kept.
_LEAST_GAIN = 0.002
_LEAST_ADAPTED_GAIN = 0.25
_MOST_ADAPTED = 24  # components whose covariance is moved toward the data
_FEWEST_MEMBERS = 4  # trajectories, for a component to be kept
_LEAST_MEMBERSHIP = 0.01  # below it, a trajectory is left out of a component's covariance
_COVARIANCE_STEPS = 4  # of EM
_WEIGHT_STEPS = 30  # of EM on the weights alone


class _Shrinkage(NamedTuple):
    """How many trajectories a component's seed and the pooled covariance count for."""

    seed: float
    pooled: float


_SHRINKAGES = (_Shrinkage(seed=10, pooled=1), _Shrinkage(seed=0, pooled=3))  # both are tried


@dataclass(frozen=True)
class Mixture:
    seeds: Index  # the seed of each component
    weights: Real  # the prior probability of each component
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
    """The mixture that explains held-out snapshots best: of the seeds as they are, or after EM.

    Args:
        train: Snapshots to learn from, [trajectory, snapshot, position].
        held_out: Snapshots of other trajectories, which decide when EM stops.
        seeds: Roots with orthogonal columns, [position, rank]. The first is the pooled one.
        generic: So many of the first seeds are always kept.
        size: The most components to add to those.
        floor: The noise variance that the mixture is meant for.
        has_time: EM stops once this is false.
    """
    scores = log_likelihoods(train, seeds, floor)

    def held_out_score(mixture: Mixture) -> float:
        roots = [mixture.adapted.get(i, seeds[seed]) for i, seed in enumerate(mixture.seeds)]
        joint = log_likelihoods(held_out, roots, floor) + np.log(mixture.weights)
        return logsumexp(joint, axis=1).mean()

    best = mixture_of_seeds(scores, generic, size)
    score_to_beat = held_out_score(best) + _LEAST_ADAPTED_GAIN
    # EM starts from the best seeds other than the pooled one.
    starts = np.array(pick(scores[:, 1:], [], min(size, _MOST_ADAPTED)), dtype=int) + 1
    if not len(starts):
        return best
    for shrinkage in _SHRINKAGES:
        components = starts
        memberships = softmax(scores[:, starts], axis=1)  # [trajectory, component]
        for _ in range(_COVARIANCE_STEPS):
            populated = memberships.sum(axis=0) >= _FEWEST_MEMBERS
            if not (populated.any() and has_time()):
                break
            components = components[populated]
            own_seeds = [seeds[i] for i in components]
            roots = _m_step(train, memberships[:, populated], own_seeds, seeds[0], shrinkage, floor)
            adapted_scores = log_likelihoods(train, roots, floor)
            mixture = Mixture(
                seeds=np.concatenate([np.arange(generic), components]),
                weights=_weights(np.hstack([scores[:, :generic], adapted_scores])),
                adapted=dict(enumerate(roots, start=generic)),
            )
            score = held_out_score(mixture)
            if score <= score_to_beat:
                break
            best = mixture
            score_to_beat = score
            memberships = softmax(adapted_scores, axis=1)
    return best


def mixture_of_seeds(scores: Real, generic: int, size: int) -> Mixture:
    """Seeds as they are, chosen and weighted by their log likelihoods, [trajectory, seed]."""
    picked = pick(scores, list(range(generic)), size)
    chosen = np.array([*range(generic), *picked])
    return Mixture(chosen, _weights(scores[:, chosen]), {})


def pick(scores: Real, given: list[int], size: int) -> list[int]:
    """Up to `size` columns of [trajectory, seed] to add to the `given` ones.

    Each is the one that most raises the sum of every trajectory's best score.
    """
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
    """The likeliest prior probabilities of components with these log likelihoods, by EM."""
    likelihoods = softmax(scores, axis=1)
    uniform = np.full(scores.shape[1], 1 / scores.shape[1])
    weights = uniform
    for _ in range(_WEIGHT_STEPS):
        weights = weights * (likelihoods / (likelihoods @ weights)[:, None]).mean(axis=0)
        weights = (1 - _UNIFORM_PRIOR_SHARE) * weights + _UNIFORM_PRIOR_SHARE * uniform
    return weights


def _m_step(
    train: Complex,
    memberships: Real,
    seeds: list[Complex],
    pooled: Complex,
    shrinkage: _Shrinkage,
    floor: float,
) -> list[Complex]:
    """The root of each component's covariance, worked out within the span of the pooled one."""
    powers = squared(pooled).sum(axis=0)
    basis = pooled / np.sqrt(powers)
    in_basis = train @ basis.conj().astype(np.complex64)
    roots = []
    for membership, seed in zip(memberships.T, seeds, strict=True):
        members = membership > _LEAST_MEMBERSHIP
        rows = in_basis[members] * np.sqrt(membership[members] / train.shape[1])[:, None, None]
        rows = rows.reshape(-1, len(powers))
        seed_in_basis = basis.conj().T @ seed
        scatter = (
            rows.T @ rows.conj()
            + shrinkage.seed * seed_in_basis @ seed_in_basis.conj().T
            + shrinkage.pooled * np.diag(powers)
        )
        trajectories = membership[members].sum() + sum(shrinkage)
        roots.append(basis @ root_of(scatter / trajectories, floor / DEPTH_BELOW_NOISE))
    return roots
