"""How a model's predictions are scored, in each environment and over them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fairm_stats._typing import Floats
from fairm_stats.lasso.families import Family
from fairm_stats.moments.sample import Sample
from fairm_stats.scoring.scores import Estimate, groups, scores
from fairm_stats.transfer import meta
from fairm_stats.transfer.overall import overall


@dataclass(frozen=True)
class Judge:
    """The scores of a GLM, whose prediction for a row is its linear predictor.

    Attributes
    ----------
    horizon : float or None
        The time at which a censored response is scored too.
    discrimination, compared : str
        The score that says how well rows are told apart, and that by which two fits are compared.
    """

    family: Family
    horizon: float | None = field(default=None, kw_only=True)

    compared = "risk"

    @property
    def discrimination(self) -> str:
        """The AUC or R-squared."""
        return "auc" if self.family.is_binary else "rsquared"

    def predicted(self, sample: Sample, eta: Floats) -> Floats:
        """Return all that the scores need of the model, for each row."""
        return eta

    def means(self, predicted: Floats) -> Floats:
        """Return what ``predict`` gives."""
        return self.family.mean(predicted)

    def scores(self, sample: Sample, predicted: Floats) -> list[dict[str, Estimate]]:
        """Score each environment."""
        return [scores(group, self.family) for group in groups(sample, predicted)]

    def rows(
        self, sample: Sample, predicted: Floats, errors: bool = False
    ) -> list[dict[str, float]]:
        """Return the rows of ``evaluate``; with `errors`, each score is followed by its ``_se``."""
        counts = {"n": np.bincount(sample.env)}
        if sample.time is not None:
            counts["events"] = np.bincount(sample.env, sample.y).astype(int)
        table = []
        for e, found in enumerate(self.scores(sample, predicted)):
            row = {name: values[e] for name, values in counts.items()}
            for name, (value, error) in found.items():
                row |= {name: value, f"{name}_se": error} if errors else {name: value}
            table.append(row)
        return table

    def against(
        self, sample: Sample, own: Floats, other: Floats
    ) -> list[tuple[Estimate, Estimate]]:
        """Return in each environment another fit's `compared` score, and this one's less that."""
        mine, theirs = ((sample.y - self.means(each)) ** 2 for each in (own, other))
        estimates = (
            [part.mean(part.eta) for part in groups(sample, losses)]
            for losses in (theirs, mine - theirs)
        )
        return list(zip(*estimates, strict=True))

    def overall(
        self, scores: Mapping[str, tuple[Floats, Floats]], sample: Sample, predicted: Floats
    ) -> dict[str, meta.Overall]:
        """Combine each score over the environments."""
        return overall(scores, groups(sample, predicted), self.family)

    def uncensored(self, sample: Sample, predicted: Floats) -> tuple[Sample, Floats]:
        """Return rows and a linear predictor for the plots; here, as they are."""
        return sample, predicted
