"""Measure the audit's false alarms and power, and what the repair gains.

    python benchmarks/calibration.py DATA

DATA is a folder as real_data.py describes.
"""

import argparse
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from running import Row, geometric_mean, main, run, seeds
from scipy import special

from fairm_stats import audit, erm

# For each task: its family, what its env is made of, and the further columns that are attributes.
TASKS = {
    "compas": ("binomial", ["race"], ["sex"]),
    "adult_income": ("binomial", ["sex", "race"], []),
    "vote_2016": ("binomial", ["state"], ["female", "white"]),
    "taiwan_credit": ("binomial", ["sex", "education"], []),
    "chemistry_scores": ("gaussian", ["area"], ["gender"]),
}
NULLS = (
    "binary",
    "3% events",
    "skewed and unequal noise",
    "counts",
    "binary, weights",
    "skewed, weights",
    "counts, weights",
    "binary, clusters",
    "skewed, clusters",
    "counts, clusters",
)


def read(folder: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a task without its attributes, and those, with three bands of age among them."""
    _, in_env, others = TASKS[name]
    data = pd.read_csv(folder / "tasks" / f"{name}.csv")
    groups = data["env"].str.split("_", expand=True).set_axis(in_env, axis=1).join(data[others])
    groups["age"] = pd.qcut(data.filter(regex="^(age|AGE)$").squeeze(), 3).astype(str)
    return data.drop(columns=others), groups


def one_null(groups: pd.DataFrame, case: str, n: int, seed: int) -> Row:
    """Draw outcomes from their predictions, for real groups whose means and noise differ."""
    rng = np.random.default_rng(seed)
    groups = groups.sample(n, replace=True, random_state=seed, ignore_index=True)
    cluster = np.arange(n) // 5 if "clusters" in case else np.arange(n)
    groups = groups.take(cluster).reset_index(drop=True)

    def by_group(spread: float) -> np.ndarray:
        codes = [pd.factorize(column)[0] for _, column in groups.items()]
        return sum(rng.normal(0, spread, code.max() + 1)[code] for code in codes)

    eta = by_group(0.4) + rng.normal(size=n)
    if case.startswith("skewed"):
        family, mean = "gaussian", eta
        noise = rng.exponential(size=n)[cluster] - 1
        if "clusters" in case:
            noise += rng.exponential(size=n) - 1
        y = mean + noise * np.exp(by_group(0.3) + 0.2 * eta)
    elif case.startswith("counts"):
        family, mean = "poisson", np.exp(0.6 * eta)
        y = rng.poisson(mean * rng.gamma(2, 0.5, n)[cluster])
    else:
        family, mean = "binomial", special.expit(eta - 4 * (case == "3% events"))
        y = np.where(rng.random(n) < 0.7, rng.random(n)[cluster], rng.random(n)) < mean
    options = {"weights": rng.lognormal(0, 0.7, n)} if "weights" in case else {}
    options |= {"cluster": cluster} if "clusters" in case else {}
    found = audit(y, mean, groups, family=family, rng=seed, **options)
    missed = (found.table["ci_lower"] > 0) | (found.table["ci_upper"] < 0)
    return {"flagged": found.pvalue <= 0.05, "an interval misses": missed.any()}


def false_alarms(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Calibrated predictions flagged at 0.05: 2,000 rows with each task's groups in turn."""
    groups = [read(args.data, name)[1] for name in TASKS]
    cases = {
        case: [(groups[seed % len(groups)], case, 2000, seed) for seed in seeds(args, 500)]
        for case in NULLS
    }
    cases |= {
        f"{case}; 40,000 rows": [(groups[0], case, 40_000, seed) for seed in seeds(args, 200)]
        for case in NULLS[1:3]
    }
    yield run(one_null, cases, args.jobs).mean()


def one_fault(intercept: float, seed: int) -> Row:
    """Lower the logit by 0.7 in one of ten cells of two attributes, beside a third attribute."""
    rng = np.random.default_rng(seed)
    groups = pd.DataFrame(rng.integers(0, [2, 5, 3], (2000, 3)), columns=list("abc"))
    eta = intercept + rng.normal(size=2000)
    y = rng.random(2000) < special.expit(eta + 0.7 * groups.eval("a == 0 and b == 0"))
    found = audit(y, special.expit(eta), groups, family="binomial", rng=seed)
    return {"any": found.pvalue <= 0.05, "that cell": found.table["flagged"]["a = 0, b = 0"]}


def power(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """A logit too low by 0.7 in one cell of about 200 rows in 2,000."""
    intercepts = {"50% events": 0.0, "15% events": -2.0}
    cases = {name: [(a, seed) for seed in seeds(args, 300)] for name, a in intercepts.items()}
    yield run(one_fault, cases, args.jobs).mean()


def one_repair(data: pd.DataFrame, groups: pd.DataFrame, family: str, seed: int) -> Row:
    """Return the error on other rows after a repair, over that before."""
    order = np.random.default_rng(seed).permutation(len(data))
    train, spare, test = np.split(order, [1000, 3000])
    data = pd.get_dummies(
        data, columns=data.drop(columns="env").select_dtypes(exclude="number").columns
    )
    predicted = erm("y ~ .", data.take(train), "env", family=family).predict(data)
    tested = groups.take(test)

    def error(values: pd.Series) -> float:
        squares = (data["y"].take(test) - values) ** 2
        return pd.concat([squares.groupby(column).mean() for _, column in tested.items()]).mean()

    row = {}
    for n in (200, 2000):
        rows = (each.take(spare[:n]) for each in (data["y"], predicted, groups))
        after = audit(*rows, family=family).recalibrate().predict(predicted.take(test), tested)
        row[f"from {n:,} rows"] = error(after) / error(predicted.take(test))
    return row


def repair(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """A Lasso from 1,000 rows that never sees race or sex: squared error after over before."""
    cases = {
        name: [(*read(args.data, name), TASKS[name][0], seed) for seed in seeds(args, 20)]
        for name in TASKS
    }
    table = run(one_repair, cases, args.jobs).agg(geometric_mean)
    table.loc["geometric mean"] = geometric_mean(table)
    yield table


def speed(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """A million rows, and four attributes of five values. Run it alone for its peak memory."""
    rng = np.random.default_rng(args.seed)
    groups = pd.DataFrame(rng.integers(0, 5, (10**6, 4)), columns=list("abcd"))
    eta = rng.normal(size=len(groups))
    y = rng.random(len(groups)) < special.expit(eta + 0.1 * groups["a"] * (groups["b"] == 0))
    start = time.perf_counter()
    found = audit(y, special.expit(eta), groups, family="binomial")
    between = time.perf_counter()
    found.recalibrate()
    row = {"audit, s": between - start, "repair, s": time.perf_counter() - between}
    yield pd.DataFrame([row | {"peak, GB": resource.getrusage(0).ru_maxrss / 1e6}])


if __name__ == "__main__":
    main(__doc__, (speed, false_alarms, power, repair), (false_alarms, repair))
