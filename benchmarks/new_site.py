"""Measure adaptation, prediction intervals and the check of new data, on real tasks.

    python benchmarks/new_site.py DATA [--only NAME ...] [--draws N] [--seed N]

DATA is a folder as real_data.py describes. Each environment is left out in turn.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import real_data
import statsmodels.api as sm
from running import Row, geometric_mean, main, run, seeds

from fairm_stats import erm, fairm

SIZES = (5, 20, 100, 1_000)
SPARE = 40  # rows that must remain to score on


def split(task: real_data.Task, label: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the training rows, and those of one environment whose factor levels they know."""
    train, site = task.data[task.data["e"] != label], task.data[task.data["e"] == label]
    for name in site.drop(columns="e").select_dtypes(exclude="number"):
        site = site[site[name].isin(train[name])]
    return train, site


def mixed_model(train: pd.DataFrame, site: pd.DataFrame) -> Callable[[Any], Any]:
    """Fit MixedLM with random intercepts; return its predictions given some rows."""
    X = pd.get_dummies(pd.concat([train, site]).drop(columns=["y", "e"]), drop_first=True).astype(
        float
    )
    X = X.loc[:, X.loc[train.index].std() > 0]
    X, unit = (
        sm.add_constant((X - X.loc[train.index].mean()) / X.loc[train.index].std()),
        train["y"].std(),
    )
    fit = sm.MixedLM(train["y"] / unit, X.loc[train.index], train["e"]).fit(method="powell")
    fixed, ratio = (
        unit * X.loc[site.index] @ fit.fe_params,
        fit.scale / max(fit.cov_re.iloc[0, 0], 1e-9),
    )
    return lambda rows: fixed + (rows["y"] - fixed[rows.index]).sum() / (len(rows) + ratio)


def one_adaptation(task: real_data.Task, label: Any, draws: range) -> list[Row]:
    """Return the mean squared error of each remedy, on the rows that it was not given."""
    (train, site), name = split(task, label), task.options["family"]
    family, res = (
        getattr(sm.families, name.capitalize())(),
        fairm("y ~ .", train, "e", **task.options),
    )
    eta, mixed = res.predict(site, which="linear"), name == "gaussian" and mixed_model(train, site)
    alpha, found = erm("y ~ .", train, "e", **task.options).tuning.loc["alpha", "value"], []
    for n, seed in ((n, seed) for n in SIZES if len(site) >= n + SPARE for seed in draws):
        rows = site.sample(n, random_state=seed)
        y = rows["y"].astype(float)
        if name != "gaussian" and family.variance(y.mean()) < 1e-9:  # half an event, or non-event
            y = (y - 0.5 / n).abs()
        level = sm.GLM(y, np.ones(n), family=family, offset=eta[rows.index]).fit().params.item()
        predictions = {
            "none": res.predict(site),
            "adapt": res.adapt(rows).predict(site),
            "new intercept": family.link.inverse(eta + level),
            "pooled refit": erm(
                "y ~ .", pd.concat([train, rows]), "e", alpha=alpha, **task.options
            ).predict(site),
        } | ({"MixedLM": mixed(rows)} if mixed else {})
        found.append(
            {"n": n}
            | {k: ((site["y"] - p) ** 2).drop(rows.index).mean() for k, p in predictions.items()}
        )
    return found


def one_interval(task: real_data.Task, label: Any) -> Row:
    """Return the coverage of 90% intervals, and their width over the training residuals'."""
    train, site = split(task, label)
    res = fairm("y ~ .", train, "e", **task.options)
    low, high = res.get_prediction(site).conf_int(obs=True, alpha=0.1).T
    naive = res.resid.quantile([0.05, 0.95])
    after = res.adapt(site.sample(20, random_state=0)).get_prediction(site).conf_int(True, 0.1).T
    return {
        "covers": site["y"].between(low, high).mean(),
        "naive covers": (site["y"] - res.predict(site)).between(*naive).mean(),
        "width": np.mean(high - low) / np.ptp(naive),
        "covers after adapting": site["y"].between(*after).mean(),
        "width after": np.mean(after[1] - after[0]) / np.ptp(naive),
    }


def one_check(task: real_data.Task, label: Any, draws: range) -> list[Row]:
    """Check 100 rows of the environment left out, and of one that was not; then change a unit."""
    train, site = split(task, label)
    known = train[train["e"] == train["e"].sample(1, random_state=len(site)).item()]
    known = known.sample(min(len(known) // 4, 100), random_state=0)
    res, found = fairm("y ~ .", train.drop(known.index), "e", **task.options), []
    numbers = [name for name in res.selected if name in site and train[name].nunique() > 10]
    for seed in draws:
        rows = site.sample(min(len(site), 100), random_state=seed)
        row = {
            "alarm, left out": res.check_shift(rows)["flagged"].any(),
            "alarm, seen": res.check_shift(known)["flagged"].any(),
        }
        for factor in (2.54, 10) if numbers else ():
            name = numbers[seed % len(numbers)]
            row[f"names a unit of {factor}"] = res.check_shift(
                rows.assign(**{name: factor * rows[name]})
            ).loc[name, "flagged"]
        found.append(row)
    return found


def one_warning(task: real_data.Task, label: Any, draws: range) -> list[Row]:
    """Say whether adapting on 40 rows warns: as they are, and with a fault in their response."""
    train, site = split(task, label)
    res = fairm("y ~ .", train, "e", **task.options)

    def warns(rows: pd.DataFrame) -> bool:
        return "WARNING" in str(res.adapt(rows).summary())

    fault = 2.54 if task.options["family"] == "gaussian" else 0
    samples = [site.sample(min(len(site), 40), random_state=seed) for seed in draws]
    return [
        {"sound": warns(rows), "faulty": warns(rows.assign(y=fault * rows["y"]))}
        for rows in samples
    ]


def each_left_out(
    args: argparse.Namespace,
    *more: Any,
    families: tuple[str, ...] = ("gaussian", "binomial", "poisson"),
) -> dict[str, list[tuple]]:
    """Return a call for each environment of each task."""
    tasks = [t for t in real_data.tasks(args.data, timing=False) if t.options["family"] in families]
    return {
        f"{t.options['family']} {t.name}": [(t, e, *more) for e in t.data["e"].unique()]
        for t in tasks
    }


def adaptation(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Mean risk after each remedy, over that of the unadapted default."""
    rows = run(one_adaptation, each_left_out(args, seeds(args, 4)), args.jobs).obj
    risks = rows.groupby(["n", rows.index.str.split().str[0], rows.index]).mean()
    ratios = risks.drop(columns="none").div(risks["none"], axis=0)
    yield ratios.loc[20].droplevel(0)
    yield ratios.groupby(level=[0, 1]).agg(geometric_mean)
    yield (
        ratios.drop(columns="MixedLM")
        .groupby(level=0)
        .agg(geometric_mean)
        .assign(largest=ratios["adapt"].groupby(level=0).max())
    )


def intervals(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """90% prediction intervals, with equal weight for each environment."""
    table = run(
        one_interval, each_left_out(args, families=("gaussian", "poisson")), args.jobs
    ).mean()
    yield table
    yield table.groupby(table.index.str.split().str[0]).mean()


def shift(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The share of samples that check_shift flags."""
    table = run(one_check, each_left_out(args, seeds(args, 4)), args.jobs).mean()
    yield pd.concat([table, table.agg(["mean", "median"])])


def faults(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The share of warnings. A faulty response is 2.54 times as large, or has no events."""
    table = run(one_warning, each_left_out(args, seeds(args, 2)), args.jobs).mean()
    yield table.groupby(table.index.str.split().str[0]).mean()


if __name__ == "__main__":
    sections = (adaptation, faults, intervals, shift)
    main(__doc__, sections, with_data=sections)
