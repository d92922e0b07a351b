"""How new settings are drawn: by Optuna's TPE, told of all trials that bear on the choice.

The sampler is not given the stored study, but a copy in memory. So it sees today's latency limit
on every trial, and also the trials of the family's other studies that lie in today's space.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf

import optuna
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState, create_trial

from chanlab.estimators.space import Choice, IntRange
from chanlab.platform.cards import LatencyLimit
from chanlab.platform.studies.storage import unprefixed
from chanlab.platform.trials import Settings, Space, Trial, shortfalls_db

_RANDOM_TRIALS = 5  # before the sampler starts to model what it has seen
_MOST_DRAWS = 40  # to find a setting that is new and within reach
_SEED_STRIDE = 100_003  # more than any study's trials, so that two seeds share no draws


@dataclass(frozen=True)
class Sampler:
    """Draws the settings of one family. `Study` describes the fields."""

    family: str
    space: Space
    seed: int
    limit: LatencyLimit
    random: bool
    reachable: Callable[[Settings], bool] | None

    def draw(self, own: Sequence[Trial], related: Sequence[Trial]) -> Settings:
        """Settings that none of the study's `own` trials has, if such are found."""
        # The seed moves on with each trial, or every copy would draw the same settings.
        seed = (self.seed * _SEED_STRIDE + len(related) + len(own)) % 2**32
        at_random = optuna.samplers.RandomSampler(seed)
        tpe = optuna.samplers.TPESampler(seed=seed, n_startup_trials=_RANDOM_TRIALS)
        copy = optuna.create_study(sampler=at_random if self.random else tpe)
        known = [trial for trial in [*related, *own] if self._is_evidence(trial)]
        copy.add_trials(map(self._as_evidence, known, shortfalls_db(known)))

        tried = [trial.settings for trial in own]
        for _ in range(_MOST_DRAWS):
            settings = self.space.first_guess | unprefixed(copy.ask(self.distributions()).params)
            if settings in tried:
                copy.sampler = at_random  # TPE would keep proposing it
            elif self.reachable is None or self.reachable(settings):
                break
        return settings

    def params(self, settings: Settings) -> Settings:
        """The searched settings under Optuna's names, FAMILY.SETTING."""
        return {f"{self.family}.{name}": settings[name] for name in self.space.ranges}

    def distributions(self) -> dict[str, BaseDistribution]:
        """The space in Optuna's terms."""
        distributions: dict[str, BaseDistribution] = {}
        for name, allowed in self.space.ranges.items():
            key = f"{self.family}.{name}"
            if isinstance(allowed, Choice):
                distributions[key] = CategoricalDistribution(allowed.options)
            elif isinstance(allowed, IntRange):
                distributions[key] = IntDistribution(allowed.low, allowed.high, log=allowed.log)
            else:
                distributions[key] = FloatDistribution(allowed.low, allowed.high, log=allowed.log)
        return distributions

    def _is_evidence(self, trial: Trial) -> bool:
        in_space = self.space.fitted(trial.settings) == trial.settings
        return in_space and (trial.has_result or trial.state != "open")

    def _as_evidence(self, trial: Trial, shortfall_db: float | None) -> FrozenTrial:
        """TPE ranks a trial without a value last."""
        constraints = {}
        if self.limit.max_ms < inf:
            constraints["latency_ms"] = self.limit.of(trial) - self.limit.max_ms
        return create_trial(
            state=TrialState.PRUNED if shortfall_db is None else TrialState.COMPLETE,
            value=shortfall_db,
            params=self.params(trial.settings),
            distributions=self.distributions(),
            constraints=constraints,
        )
