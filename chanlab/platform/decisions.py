"""How chanlab tells its own promotions from a user's decisions, and remembers both.

The champion is whichever version has the alias. chanlab records where it last saw the alias. If the
alias is anywhere else, or gone, a user has decided so: by moving or removing it, or by deleting its
version. That counts exactly as `chanlab promote` does.
"""

from collections.abc import Sequence
from typing import Literal

from pydantic import BaseModel, ConfigDict

from chanlab.platform.cards import Model

# Of each list, so that a record fits into the 5,000 characters of a tag.
_REMEMBERED = 100


class Champion(BaseModel):
    """What has to be known of a champion after its version has been deleted."""

    model_config = ConfigDict(frozen=True)

    version: int
    fingerprint: str
    dataset_digest: str
    validation_nmse_db: float

    @classmethod
    def of(cls, model: Model) -> "Champion":
        return cls(
            version=model.version,
            fingerprint=model.fingerprint,
            dataset_digest=model.dataset_digest,
            validation_nmse_db=model.validation_nmse_db,
        )


class Decisions(BaseModel):
    """One scenario's record, stored as JSON in a tag of its registered model.

    Attributes:
        champion: None while no version that chanlab registered has the alias.
        earlier: the versions of the champions before it, oldest first.
        withdrawn: the fingerprints of the champions that a user replaced or deleted.
        score_to_beat_db: if a user chose the champion, the best validation score among the models
            that they chose it over, and its own.
        upcoming: the record that holds once the alias has moved. It is stored first, so that a
            promotion that is cut short is not taken for a user's decision.
    """

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    champion: Champion | None = None
    earlier: list[int] = []
    withdrawn: list[str] = []
    score_to_beat_db: float | None = None
    upcoming: "Decisions | None" = None

    @classmethod
    def of_first_release(cls, models: Sequence[Model], earlier: list[int]) -> "Decisions":
        """Release 0.1.0 stored only the earlier champions, and tags on the versions."""
        withdrawn = [model.fingerprint for model in models if model.withdrawn]
        record = cls(earlier=earlier[-_REMEMBERED:], withdrawn=withdrawn[-_REMEMBERED:])
        promoted = [model for model in models if model.promotion and not model.withdrawn]
        never_replaced = [model for model in promoted if model.version not in earlier]
        candidates = never_replaced or [model for model in promoted if model.champion]
        if not candidates:
            return record
        last = max(candidates, key=lambda model: (model.champion, model.version))
        by_hand = (last.promotion or "").startswith(("promoted by hand", "rolled back by hand"))
        return record.after_move(last, models, by_hand=by_hand)

    def names(self, champion: Model | None) -> bool:
        """Whether this record's champion is that version."""
        if self.champion is None or champion is None:
            return self.champion is None and champion is None
        return self.champion.version == champion.version

    def own_latest(self, champion: Model | None) -> "Decisions":
        """The record as chanlab last left it, given the version that has the alias now."""
        if self.upcoming and self.upcoming.names(champion):
            return self.upcoming
        return self.model_copy(update={"upcoming": None})

    def after_move(
        self, champion: Model | None, models: Sequence[Model], *, by_hand: bool
    ) -> "Decisions":
        """The record once `champion`, one of `models` or none of them, has the alias."""
        earlier = list(self.earlier)
        withdrawn = list(self.withdrawn)
        if self.champion and not self.names(champion):
            earlier.append(self.champion.version)
            if by_hand:
                withdrawn.append(self.champion.fingerprint)
        if champion:
            withdrawn = [other for other in withdrawn if other != champion.fingerprint]
        return Decisions(
            champion=Champion.of(champion) if champion else None,
            earlier=earlier[-_REMEMBERED:],
            withdrawn=withdrawn[-_REMEMBERED:],
            score_to_beat_db=self.best_score_db(champion, models) if champion and by_hand else None,
        )

    def best_score_db(self, chosen: Model, models: Sequence[Model]) -> float:
        """The best validation score on the data of `chosen`, with that of a deleted champion."""
        scores = [model.validation_nmse_db for model in models if model.compares_with(chosen)]
        if self.champion and self.champion.dataset_digest == chosen.dataset_digest:
            scores.append(self.champion.validation_nmse_db)
        return min([chosen.validation_nmse_db, *scores])
