"""Measure the default on real tables in which some predictors are effects of the response.

    python benchmarks/natural.py DATA

DATA is a folder as real_data.py describes. Which predictors are effects is model-labelled.
"""

import argparse
import json
from collections.abc import Iterator

import pandas as pd
import real_data
from proxies import risk, split
from running import Row, geometric_mean, main, run

from fairm_stats import erm, fairm


def one_site(task: real_data.Task, effects: list[str], new: object) -> Row:
    """Return the risks in one environment left out."""
    train, site = split(task.data, new)
    res = fairm("y ~ .", train, "e", **task.options)
    fits = {"pooled": erm("y ~ .", train, "e", **task.options), "default": res}
    fits["adapted without outcomes"] = res.adapt(unlabeled=site)
    row = {name: risk(fit, site) for name, fit in fits.items()}
    if set(train) - {"y", "e", *effects}:
        named = fairm("y ~ .", train, "e", proxies=effects, **task.options)
        row["every effect named"] = risk(named, site)
        row["named and adapted"] = risk(named.adapt(unlabeled=site), site)
    return row


def natural(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Each environment left out: geometric mean of the risk there over the pooled Lasso's."""
    index = json.loads((args.data / "natural" / "index.json").read_text())
    cases = {
        task.name: [(task, entry["effects"], new) for new in task.data["e"].unique()]
        for task, entry in zip(real_data.tasks(args.data, part="natural"), index, strict=True)
    }
    risks = run(one_site, cases, args.jobs).obj
    ratios = risks.drop(columns="pooled").div(risks["pooled"], axis=0)
    table = ratios.groupby(level=0, sort=False).agg(geometric_mean)
    table.loc["geometric mean"] = geometric_mean(table)
    yield table


if __name__ == "__main__":
    main(__doc__, (natural,), (natural,))
