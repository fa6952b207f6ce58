"""Word what a new environment's predictors show of the proxies' links."""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Mask
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.report.layout import SummaryTable
from fairm_stats.results.record import Record
from fairm_stats.transfer.unlabeled import CLEAR, Corrected, Links, too_vague
from fairm_stats.wording import fixed, more, name_list, number

_SHOWN = 12  # proxies
_WEAK = 0.05  # the share of var(y) below which the other predictors are a poor instrument
_NOTABLE = 0.05  # a change of level, in standard deviations of y


class _Verdicts(NamedTuple):
    """For each proxy: the range of its training links, and what the new rows show.

    A link has `turned` if it lies outside that range and clearly has the other sign, and is
    `beyond` if it lies clearly outside. It is `vague` if the rows alone could not tell a link of
    the usual size from none.
    """

    lowest: Floats
    highest: Floats
    turned: Mask
    beyond: Mask
    vague: Mask

    @classmethod
    def of(cls, model: ProxyModel, links: Links) -> "_Verdicts":
        seen = model.links[model.informative]
        lowest, highest = seen.min(axis=0), seen.max(axis=0)
        margin = CLEAR * np.sqrt(links.variance)
        outside = (links.mean < lowest) | (links.mean > highest)
        beyond = (links.mean + margin < lowest) | (links.mean - margin > highest)
        turned = outside & (links.mean * np.sign(model.mean_link) < -margin)
        vague = links.varies & ~turned & too_vague(model, links.sampling_variance)
        return cls(lowest, highest, turned, beyond, vague)


def describe_links(
    record: Record, found: Corrected, full: bool
) -> tuple[list[list[str]], SummaryTable]:
    """Return lines for the summary's opening, and a table of the links."""
    base = record.baseline
    response = record.layout.response
    names = np.array(record.layout.columns, dtype=object)[base.model.proxies]
    verdicts = _Verdicts.of(base.model, found.links)
    lines = [["Links:", _in_words(names, response, found.links, verdicts)]]
    if abs(found.level) > _NOTABLE * base.scale[-1]:
        text = (
            f"The proxies' means suggest that {response} is {number(abs(found.level), 2)} "
            f"{'higher' if found.level > 0 else 'lower'} here, on average, than the other "
            "predictors say. That assumes that the proxies are recorded on the same scale."
        )
        lines.append(["Level:", text])
    return lines, _table(names, response, found.links, verdicts, full)


def _in_words(names: Floats, response: str, links: Links, verdicts: _Verdicts) -> str:
    def listed(which: Mask) -> str:
        return name_list(list(names[which]), 60)

    sentences = []
    if verdicts.turned.any():
        sentences.append(f"The link has CHANGED SIGN for {listed(verdicts.turned)}.")
    if (clear := links.varies & ~verdicts.turned & ~verdicts.vague).any():
        sentences.append(f"These rows reveal the link of {listed(clear)}.")
    if verdicts.vague.any():
        sentences.append(
            f"These rows say too little of the link of {listed(verdicts.vague)}, so it stays near "
            "0 if the fit left it out, and else near the training mean. More rows may help."
        )
    if links.varies.any() and links.explained < _WEAK:
        sentences.append(
            f"The other predictors say too little of {response} here to measure a link well: their "
            f"prediction has {links.explained:.1%} of its variance."
        )
    if not links.varies.all():
        sentences.append(
            f"No weight goes to {listed(~links.varies)}: what is constant or lacking in these rows "
            "says too little of its link."
        )
    return " ".join(sentences)


def _table(
    names: Floats, response: str, links: Links, verdicts: _Verdicts, full: bool
) -> SummaryTable:
    """List the links, those that have turned first."""
    notes = np.select(
        [~links.varies, verdicts.turned, verdicts.vague, verdicts.beyond],
        ["constant here: no weight", "changed sign", "unclear", "outside that range"],
        "",
    )
    order = np.argsort(~verdicts.turned, kind="stable")[: None if full else _SHOWN]
    rows = [
        [
            names[j],
            fixed(links.mean[j], 2),
            fixed(np.sqrt(links.variance[j]), 2),
            f"{verdicts.lowest[j]:.2f} to {verdicts.highest[j]:.2f}",
            str(notes[j]),
        ]
        for j in order
    ]
    hidden = more(len(names) - len(rows), ".summary_frame()")
    unit = f"A link is in standard deviations of the proxy for one of {response}."
    header = ["proxy", "link here", "std err", "in training", ""]
    title = f"Each proxy's link with {response}"
    return SummaryTable(title, header, rows, "lrrrl", [*hidden, unit])
