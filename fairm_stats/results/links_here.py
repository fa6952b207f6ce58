"""Word what a new environment's predictors show of the proxies' links."""

import numpy as np

from fairm_stats._typing import Mask
from fairm_stats.report.layout import SummaryTable
from fairm_stats.results.record import Record
from fairm_stats.results.summary import more
from fairm_stats.transfer.unlabeled import Corrected
from fairm_stats.wording import fixed, name_list, number

_SHOWN = 12  # proxies
_CLEAR = 2  # standard errors
_WEAK = 0.05  # the share of var(y) below which the other predictors are a poor instrument
_FAINT = 0.2  # a link that matters little
_NOTABLE = 0.05  # a change of level, in standard deviations of y


def describe_links(
    record: Record, found: Corrected, full: bool
) -> tuple[list[list[str]], SummaryTable]:
    """Return lines for the summary's opening, and a table of the links."""
    base, links = record.baseline, found.links
    model, response = base.model, record.layout.response
    names = np.array(record.layout.columns, dtype=object)[model.proxies]
    seen = model.links[model.informative]
    lowest, highest = seen.min(axis=0), seen.max(axis=0)

    errors = np.sqrt(links.variance)
    outside = (links.mean < lowest) | (links.mean > highest)
    beyond = (links.mean + _CLEAR * errors < lowest) | (links.mean - _CLEAR * errors > highest)
    turned = outside & (links.mean * np.sign(model.mean_link) < -_CLEAR * errors)
    # From the rows alone, a link of the usual size could not be told from none.
    usual_size = np.maximum(np.sqrt(model.mean_link**2 + model.link_variance), _FAINT)
    vague = links.varies & ~turned & (_CLEAR * np.sqrt(links.sampling_variance) > usual_size)
    notes = np.select(
        [~links.varies, turned, vague, beyond],
        ["constant here: no weight", "turned round", "unclear", "outside that range"],
        "",
    )

    def listed(which: Mask) -> str:
        return name_list(list(names[which]), 60)

    sentences = []
    if turned.any():
        sentences.append(f"The link has TURNED ROUND for {listed(turned)}.")
    if (clear := links.varies & ~turned & ~vague).any():
        sentences.append(f"These rows reveal the link of {listed(clear)}.")
    if vague.any():
        sentences.append(
            f"These rows say too little of the link of {listed(vague)}, so it is drawn towards the "
            "training mean, which may be wrong here. More rows may help."
        )
    if links.varies.any() and links.explained < _WEAK:
        sentences.append(
            f"The other predictors say too little of {response} here to measure a link well: their "
            f"prediction has {links.explained:.1%} of its variance."
        )
    if not links.varies.all():
        sentences.append(
            f"No weight goes to {listed(~links.varies)}: what is constant in these rows says too "
            "little of its link."
        )
    lines = [["Links:", " ".join(sentences)]]
    if abs(found.level) > _NOTABLE * base.scale[-1]:
        text = (
            f"The proxies' means suggest that {response} is {number(abs(found.level), 2)} "
            f"{'higher' if found.level > 0 else 'lower'} here, on average, than the other "
            "predictors say. That assumes that the proxies are recorded on the same scale."
        )
        lines.append(["Level:", text])

    order = np.argsort(~turned, kind="stable")[: None if full else _SHOWN]
    rows = [
        [
            names[j],
            fixed(links.mean[j], 2),
            fixed(errors[j], 2),
            f"{lowest[j]:.2f} to {highest[j]:.2f}",
            str(notes[j]),
        ]
        for j in order
    ]
    hidden = more(len(names) - len(rows), ".summary_frame()")
    unit = f"A link is in standard deviations of the proxy for one of {response}."
    header = ["proxy", "link here", "std err", "in training", ""]
    return lines, SummaryTable(
        f"Each proxy's link with {response}", header, rows, "lrrrl", [*hidden, unit]
    )
