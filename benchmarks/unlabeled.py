"""Measure adaptation to a new site from its predictors alone.

    python benchmarks/unlabeled.py [DATA] [--only NAME ...] [--draws N] [--seed N]

DATA is a folder as real_data.py describes. Risk is mean squared error in an environment left out.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import planting
import real_data
from proxies import MAX_ROWS, by_kind, drawn, in_survey, in_tasks, real_tasks, risk, split
from running import Row, geometric_mean, main, run, seeds

from fairm_stats import datasets, erm, fairm

LABELLED = 20
SPARE = 40  # rows that must remain beside the labelled ones


def adapted(res: Any, rows: pd.DataFrame) -> Any:
    """Adapt to some rows, with their response taken away."""
    return res.adapt(unlabeled=rows.drop(columns="y"))


def one_planted(data: pd.DataFrame, options: dict, kinds: list[str], place: int, seed: int) -> list:
    """Leave out one environment; return each kind's risks over that with no shortcut."""
    data = data.sample(min(len(data), MAX_ROWS), random_state=seed).sort_index()
    new = sorted(data["e"].unique())[place]
    reference, found = erm("y ~ .", split(data, new)[0], "e", **options), []
    for number, kind in enumerate(kinds):
        table, names = planting.planted(data, kind, new, [seed, place, number])
        train, site = split(table, new)
        site = site.sample(frac=1, random_state=seed + number)
        res = fairm("y ~ .", train, "e", **options)
        named = fairm("y ~ .", train, "e", proxies=names, **options)
        fits = {"default": res, "all rows": adapted(res, site), "named": adapted(named, site)}
        fits |= {f"{n} rows": adapted(res, site[:n]) for n in (100, 10, 3)}
        row = {name: risk(fit, site) / risk(reference, site) for name, fit in fits.items()}
        if len(site) >= LABELLED + SPARE:
            first, rest = site[:LABELLED], site[LABELLED:]
            with_labels = {
                "unlabelled": fits["all rows"],
                "labelled": res.adapt(first),
                "both": res.adapt(first, unlabeled=site.drop(columns="y")),
            }
            row |= {k: risk(fit, rest) / risk(reference, rest) for k, fit in with_labels.items()}
        if options.get("family", "gaussian") == "gaussian":
            limits = fits["named"].get_prediction(site).conf_int(obs=True, alpha=0.1)
            row["named covers"] = site["y"].between(*limits.T).mean()
        found.append(row | {"kind": [*planting.KINDS].index(kind)})
    return found


def one_site(data: pd.DataFrame, options: dict[str, Any], new: Any) -> Row:
    """Return the risks in one environment left out, with nothing planted."""
    train, site = split(data, new)
    res = fairm("y ~ .", train, "e", **options)
    fits = {"pooled": erm("y ~ .", train, "e", **options), "default": res}
    return {name: risk(fit, site) for name, fit in (fits | {"adapted": adapted(res, site)}).items()}


def price(tasks: list[real_data.Task], jobs: int) -> pd.DataFrame:
    """Return the worst site's risk over the pooled Lasso's, summarised over tasks."""
    cases = {t.name: [(t.data, t.options, new) for new in t.data["e"].unique()] for t in tasks}
    worst = run(one_site, cases, jobs).max()
    ratios = worst.drop(columns="pooled").div(worst["pooled"], axis=0)
    figures = {"geometric mean": geometric_mean(ratios), "share above 1.1": (ratios > 1.1).mean()}
    return pd.DataFrame(figures | {"largest": ratios.max(), "count": ratios.count()})


def one_design(setting: dict[str, Any], seed: int) -> Row:
    """Return the exact risk in the worst environment, each adapted to on 200 of its rows."""
    sim = datasets.simulate(**setting, rng=seed)
    res, rows = fairm("y ~ .", sim.data, "e"), sim.sample(200, rng=seed)
    risks = [sim.risk(adapted(res, site).params)[e] for e, site in rows.groupby("e")]
    return {"default": sim.risk(res.params).max(), "adapted": max(risks)}


def one_sensor_draw(data: pd.DataFrame, seed: int) -> Row:
    """Return the worst test group's mean squared error, over the training variance."""
    test = data[data["e"] == "strong"]
    train = data.drop(test.index).groupby("e").sample(1000, random_state=seed)
    res = fairm("y ~ . - sensor", train, "e")
    risks = [(risk(res, s), risk(adapted(res, s), s)) for _, s in test.groupby("sensor")]
    return dict(zip(["default", "adapted"], np.max(risks, axis=0) / train["y"].var(), strict=True))


def one_mnist_draw(source: Any, digits: tuple[int, int], seed: int) -> list[Row]:
    """Return the error rates, in percent, in each test environment."""
    data = datasets.color_mnist(digits, source=source, rng=seed)
    res, row = fairm("y ~ .", data.train, "e", family="binomial"), {}
    for label, site in data.test.groupby("e"):
        for name, fit in (("default", res), ("adapted", adapted(res, site))):
            row[f"{name} {label}"] = 100 * fit.evaluate(site)["error_rate"].item()
    return [row | {"proxies": len(res.proxies)}]


def planted(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Shortcuts of every kind in the Gaussian and binary tasks."""
    for kinds in (planting.BASIC, planting.FURTHER):
        yield by_kind(one_planted, in_tasks(args, kinds), args.jobs)


def planted_survey(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Two kinds in each task of the survey."""
    yield by_kind(one_planted, in_survey(args), args.jobs).tail(2)


def tasks(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Nothing planted: the Gaussian and binary tasks, whole."""
    yield price(real_tasks(args), args.jobs)


def survey(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Nothing planted: the survey's tasks."""
    yield price(drawn(real_data.random_tasks(args.seed)), args.jobs)


def simulations(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The paper's designs with K = 8."""
    settings = {"design 1": {}, "design 2": {"design": 2}, "intercepts": {"intercept_sd": 1}}
    cases = {name: [(how, seed) for seed in seeds(args, 30)] for name, how in settings.items()}
    yield run(one_design, cases, args.jobs).mean()


def sensors(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The light sensors, adapted to each strong intervention."""
    data = real_data.light_sensors(args.data)
    cases = {"sensors": [(data, seed) for seed in seeds(args, 30)]}
    yield run(one_sensor_draw, cases, args.jobs).mean()


def mnist(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Color MNIST from mnist_0167.npz, adapted to each test environment."""
    source = args.data / "mnist_0167.npz"
    cases = {f"{d}": [(source, d, seed) for seed in seeds(args, 10)] for d in ((1, 7), (0, 6))}
    yield run(one_mnist_draw, cases, args.jobs).mean()


if __name__ == "__main__":
    with_data = (planted, tasks, sensors, mnist)
    main(__doc__, (simulations, *with_data, planted_survey, survey), with_data)
