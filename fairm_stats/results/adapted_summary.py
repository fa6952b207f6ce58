"""Word the summary of an adapted fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fairm_stats._typing import Ints
from fairm_stats.formula.encoder import Labelled
from fairm_stats.report.layout import Summary, SummaryTable
from fairm_stats.results.links_here import describe_links
from fairm_stats.results.record import Record
from fairm_stats.results.site_rows import why_not_adapted
from fairm_stats.transfer.adaptation import Adaptation
from fairm_stats.transfer.heterogeneity import Heterogeneity
from fairm_stats.transfer.unlabeled import Corrected
from fairm_stats.wording import counted, fixed, more, name_list, number

_SHOWN = 12  # slopes
_CLEAR = 2  # standard errors
_CHANGE = ["change", "std err", "sure of sign"]


class Update(NamedTuple):
    """The `original` fit, the rows and the columns that they lack, and what they gave."""

    original: Record
    rows: Labelled | None
    unlabeled: Labelled | None
    lacking: Ints
    corrected: Corrected | None
    known: Heterogeneity
    own: Adaptation
    changes: pd.DataFrame
    warnings: list[str]


def adapted_summary(update: Update, full: bool) -> Summary:
    """Say what the rows showed, and what changed."""
    opening = [["Fit:", _kind(update)], *(["WARNING:", note] for note in update.warnings)]
    if len(update.lacking):
        opening.append(["Lacking:", why_not_adapted(update.original, update.lacking)])
    tables = []
    if update.corrected is not None:
        lines, links = describe_links(update.original, update.corrected, full)
        opening += lines
        tables.append(links)
        opening.append(["Assumes:", _assumptions(update)])
    elif update.unlabeled is not None:
        opening.append(["Proxies:", _no_proxies(update)])
    if update.rows is not None:
        opening.append(["Moved:", _moved(update)])
        tables.append(_overall(update))
    if update.rows is not None or len(_free_slopes(update)):
        tables.append(_slopes(update, full))
    opening.append(["Next:", _next(update)])
    return Summary("Adapted regression results", [SummaryTable("", [], opening, "ll"), *tables])


def _assumptions(update: Update) -> str:
    encoder = update.original.encoder
    y = update.original.layout.response
    text = (
        "The other predictors work here as they did in training. That cannot be checked without "
        f"outcomes. If their effect on {y} has changed, the links are misread, and "
    )
    text += "the error can rise." if update.rows is None else "the labelled rows must mend that."
    if update.original.family.is_linear and encoder.has_offset:
        text += (
            f" The proxies must also reflect {y} less its offset. If they reflect all of it, make "
            "the offset a predictor in keep=."
        )
    return text


def _rows(part: Labelled, noun: str) -> str:
    text = counted(len(part.index), noun)
    return f"{text} ({part.n_missing:,} dropped as missing)" if part.n_missing else text


def _kind(update: Update) -> str:
    rows = update.rows
    unlabeled = update.unlabeled
    model = f"The model for {update.original.layout.response}"
    if rows is None:
        assert unlabeled is not None
        given = f"{_rows(unlabeled, 'unlabelled row')} from one new environment"
        if update.corrected is None:
            return f"UNCHANGED. {model}, given {given}."
        return f"ADAPTED without outcomes. {model}, with its proxies weighed for {given}."
    given = _rows(rows, "row")
    if unlabeled is not None:
        given = f"{_rows(unlabeled, 'unlabelled row')} and then {_rows(rows, 'labelled row')}"
    return (
        f"ADAPTED. {model}, updated on {given} from one new environment. How "
        f"{update.known.n_envs:,} training environments differ set how far it could move."
    )


def _no_proxies(update: Update) -> str:
    return (
        "The fit has no proxies, so unlabelled rows leave its predictions unchanged: all that they "
        f"can reveal is a proxy's link with {update.original.layout.response}. If this site "
        'records some term differently, refit with proxies=["term"].'
    )


def _next(update: Update) -> str:
    if update.rows is not None:
        return (
            "Use it in that environment only, and judge it by evaluate() on other rows from there."
        )
    if update.corrected is None:
        return "Use check_shift() on these rows, and adapt() once a few have outcomes."
    return (
        "Use it in that environment only. Once a few rows have outcomes, judge it by evaluate(), "
        "or give both kinds to adapt() on the original."
    )


def _level_and_strength(update: Update) -> list[tuple[float, float]]:
    """Return the change and the error of each, from the labelled rows."""
    own = update.own
    contrasts = [own.mean, np.append(0, update.known.strength)]
    return [(c @ own.change, np.sqrt(c @ own.covariance @ c)) for c in contrasts]


def _free_slopes(update: Update) -> pd.DataFrame:
    """Return the slopes that could change, with the change over its error as ``z``."""
    columns = update.known.columns
    slopes = update.changes.iloc[1 + columns[~np.isin(columns, update.lacking)]]
    if update.rows is None:
        slopes = slopes[slopes["change"] != 0]
    return slopes.assign(z=(slopes["change"] / slopes["std_err"]).abs())


def _moved(update: Update) -> str:
    (level, error), _ = _level_and_strength(update)
    sureness = _free_slopes(update)["z"]
    moved = ["the level"] if abs(level) > _CLEAR * error else []
    moved += list(sureness.index[sureness > _CLEAR])
    if not moved:
        return "Nothing clearly; the changes below are best guesses."
    return f"Clearly: {name_list(moved, 70)}."


def _cells(change: float, error: float) -> list[str]:
    sure = ""
    if error:
        chance = special.ndtr(abs(change) / error)
        sure = ">99%" if chance > 0.99 else f"{fixed(100 * chance, 0)}%"
    return [number(change, 3), number(error, 3), sure]


def _overall(update: Update) -> SummaryTable:
    level, strength = _level_and_strength(update)
    rows = [["Level: the average prediction for these rows", *_cells(*level)]]
    if update.known.used.any():
        name = "Strength: the spread of predictions, as a share of itself"
        rows.append([name, *_cells(*strength)])
    title = "Overall" if update.corrected is None else "Overall, from the labelled rows"
    scale = update.original.family.link_label
    return SummaryTable(f"{title} ({scale})" if scale else title, ["", *_CHANGE], rows, "lrrr")


def _slopes(update: Update, full: bool) -> SummaryTable:
    # With one proxy and no outcomes all changes are equally sure, and rounding must not order them.
    slopes = _free_slopes(update).round({"z": 6}).sort_values("z", ascending=False, kind="stable")
    rows = [
        [str(row.Index), number(row.before), number(row.after), *_cells(row.change, row.std_err)]
        for row in (slopes if full else slopes.head(_SHOWN)).itertuples()
    ]
    if update.rows is None:
        note = (
            "std err is that from the links alone. Other slopes move to take out of each proxy "
            "what they already say."
        )
    else:
        note = (
            "std err is the posterior's. Slopes also move towards their values within the training "
            "environments, which are taken as known. Those that were 0 may now be used."
        )
    return SummaryTable(
        "Slopes, the surest change first",
        ["column", "before", "after", *_CHANGE],
        rows,
        "lrrrrr",
        [*more(len(slopes) - len(rows), ".summary_frame()"), note],
    )
