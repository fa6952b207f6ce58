"""A fit that has been updated for one new environment."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fairm_stats._typing import Floats
from fairm_stats.formula.encoder import Labelled
from fairm_stats.report.layout import Summary, Table
from fairm_stats.results.base import Predictor
from fairm_stats.results.record import Record
from fairm_stats.results.summary import SCALES, more
from fairm_stats.transfer.adaptation import Adaptation, adapt
from fairm_stats.transfer.rehearsal import Heterogeneity
from fairm_stats.transfer.shift import joined
from fairm_stats.wording import counted, fixed, listing, name_list, number

_SHOWN = 12  # slopes


class AdaptedResults(Predictor):
    """A rule for one new environment, from ``adapt``. `nobs` counts the rows from there."""

    def summary_frame(self) -> pd.DataFrame:
        """Return `params` ``before`` and ``after``, and the ``change`` with its ``std_err``."""
        return self._record.saved["changes"].copy()

    def adapt(self, rows: Any, **roles: Any) -> Any:
        """Refuse, since a second update would forget the first one's rows or count them twice."""
        raise ValueError(
            "This model is already adapted. Call adapt() on the original, with all the rows."
        )


def adapted_record(record: Record, known: Heterogeneity, rows: Labelled) -> Record:
    """Update a fit on the rows of one environment."""
    layout = record.layout
    if len(rows.env_labels) > 1:
        raise ValueError(
            f"adapt is for one environment, but the rows come from {listing(rows.env_labels)}. "
            "Adapt to each group of rows in turn or, to treat them as one, drop "
            f"{layout.env_name!r} from them."
        )
    level, slopes = record.rule
    own = adapt(known, rows.sample, rows.sample.linear_predictor(level, slopes), record.family)
    # From the standardised columns to the data's own: the intercept, then those that adapt.
    to_data = np.diag(np.append(1, 1 / known.scale))
    to_data[0, 1:] = -known.centre / known.scale
    change, error, at = *np.zeros((2, 1 + len(slopes))), np.append(0, 1 + known.columns)
    change[at], error[at] = to_data @ own.change, _errors(to_data, own)
    encoder = replace(record.encoder, layout=replace(layout, intercept=True))
    before = np.append(level, slopes)
    columns = {"before": before, "after": before + change, "change": change, "std_err": error}
    changes = pd.DataFrame(columns, encoder.layout.parameters)
    moments = record.moments_by_environment
    if record.old_format is None:
        moments = joined(moments, record.moments_of_unused_terms)
    saved = {
        "changes": changes,
        "adaptation": own,
        "differences_among_environments": known,
        "moments_by_environment": moments,
    }
    new = replace(
        record,
        encoder=encoder,
        nobs=len(rows.index),
        n_missing=rows.n_missing,
        method="adapted",
        params=changes["after"].rename(None),
        training=None,
        saved=saved,
    )
    saved["training_scores"] = new.score(rows, layout.env_name)
    for name, shown in (("short_summary", _SHOWN), ("full_summary", len(at))):
        saved[name] = _summary(new, known, own, changes.iloc[at[1:]], shown)
    return new


def _errors(contrasts: Floats, own: Adaptation) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", contrasts @ own.covariance, contrasts))


def _summary(
    record: Record, known: Heterogeneity, own: Adaptation, slopes: pd.DataFrame, shown: int
) -> Summary:
    def cells(change: float, error: float) -> list[str]:
        sure = special.ndtr(abs(change) / error) if error else np.nan
        return [
            number(change, 3),
            number(error, 3),
            ">99%" if sure > 0.99 else fixed(100 * sure, 0) + "%" * bool(error),
        ]

    contrasts = np.array([own.mean, np.append(0, known.strength)])
    names = [
        "Level: the average prediction for these rows",
        "Strength: the spread of predictions, as a share of itself",
    ]
    overall = [
        [name, *cells(*pair)]
        for name, *pair in zip(names, contrasts @ own.change, _errors(contrasts, own), strict=True)
    ]
    z = (slopes["change"] / slopes["std_err"]).abs()
    slopes = slopes.iloc[np.argsort(-z.to_numpy(), kind="stable")]
    rows = [
        [name, number(before), number(after), *cells(change, error)]
        for name, before, after, change, error in slopes.head(shown).itertuples()
    ]
    moved = ["the level"] * bool(
        abs(own.mean @ own.change) > 2 * _errors(contrasts, own)[0]
    ) + list(z.index[z > 2])
    scale, missing = (
        SCALES[record.layout.family],
        f" ({record.n_missing:,} dropped as missing)" * bool(record.n_missing),
    )
    opening = [
        [
            "Fit:",
            f"ADAPTED. The model for {record.layout.response}, updated on "
            f"{counted(record.nobs, 'row')}{missing} from one new environment. How "
            f"{known.n_envs:,} training environments differ set how far it could move.",
        ],
        [
            "Moved:",
            f"Clearly: {name_list(moved, 70)}."
            if moved
            else "Nothing clearly; the changes below are best guesses.",
        ],
        [
            "Next:",
            "Use it in that environment only, and judge it by evaluate() on other rows from there.",
        ],
    ]
    header = ["change", "std err", "sure of sign"]
    note = (
        "std err is the posterior's. Slopes also move towards their values within the training "
        "environments, which are taken as known. Those that were 0 may now be used."
    )
    return Summary(
        "Adapted regression results",
        [
            Table("", [], opening, "ll"),
            Table(
                "Overall" + f" ({scale})" * bool(scale),
                ["", *header],
                overall[: 1 + known.used.any()],
                "lrrr",
            ),
            Table(
                "Slopes, the surest change first",
                ["column", "before", "after", *header],
                rows,
                "lrrrrr",
                [*more(len(slopes) - len(rows), ".summary_frame()"), note],
            ),
        ],
    )
