"""Measure the Cox model: its intervals, its search, and its concordance and time beside glmnet's.

    python benchmarks/survival.py DATA

DATA is a folder as real_data.py describes; survival/ has the columns time, event and env. The
section `real` needs Rscript, with the packages glmnet and survival.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import real_data
from running import Row, geometric_mean, main, run, seeds

from fairm_stats import erm, fairm

FORMULA = "Surv(time, event) ~ ."
SLOPES = pd.Series([0.7, -0.5, 0.3, 0, 0], [f"x{j}" for j in range(5)])
# Prints the least time of three fits to all rows, and the concordance in each site left out.
GLMNET = """
suppressMessages({library(glmnet); library(survival)})
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
X <- model.matrix(~ . - time - event - e, d)[, -1]
y <- Surv(d$time + 1e-6 * max(d$time), d$event)
fit <- function(rows) cv.glmnet(X[rows, ], y[rows], family = "cox", nfolds = 5)
set.seed(1)
cat(min(replicate(3, system.time(fit(TRUE))[["elapsed"]])))
for (site in 0:min(4, max(d$e))) {
  eta <- predict(fit(d$e != site), X[d$e == site, ], s = "lambda.min")
  cat("", concordance(y[d$e == site] ~ eta, reverse = TRUE)$concordance)
}
"""


def study(
    seed: int, spread: float = 0.3, events: float = 0.6, proxy: bool = False, n: int = 250
) -> pd.DataFrame:
    """Draw eight sites that differ in follow-up, and in log baseline by `spread`."""
    rng = np.random.default_rng(seed)
    e = np.repeat(np.arange(8), n)
    data = pd.DataFrame(rng.normal(size=(len(e), len(SLOPES))), columns=SLOPES.index)
    eta = data @ SLOPES + rng.normal(0, spread, 8)[e]
    ends = (rng.exponential(size=len(e)) / np.exp(eta)) ** (1 / 1.3)
    follow_up = rng.uniform(0.3, 1, len(e)) * rng.permutation(np.linspace(0.6, 1.6, 8))[e]
    follow_up *= np.quantile(ends / follow_up, events)
    if proxy:
        reflected = (np.log(ends) - np.log(ends).mean()) / np.log(ends).std()
        data["proxy"] = np.linspace(0.3, 1.5, 8)[e] * reflected + rng.normal(size=len(e))
    return data.assign(time=np.minimum(ends, follow_up), event=ends <= follow_up, e=e)


def one_coverage(spread: float, seed: int) -> Row:
    """Say which intervals hold the slopes within sites."""
    res = fairm(FORMULA, study(seed, spread), "e")
    limits = res.conf_int()
    covered = ((limits[0] <= SLOPES) & (limits[1] >= SLOPES)).astype(float)
    noted = "baselines differ much" in " ".join(str(res.summary()).split())
    return {**covered, "mean": covered.mean(), "error of x0": res.bse["x0"], "noted": noted}


def coverage(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """95% intervals, by the standard deviation of the sites' log baselines."""
    cases = {sd: [(sd, seed) for seed in seeds(args, 200)] for sd in (0, 0.3, 0.5)}
    yield run(one_coverage, cases, args.jobs).mean()


def one_search(events: float, proxy: bool, seed: int) -> Row:
    """Say what the default leaves out."""
    res = fairm(FORMULA, study(seed, events=events, proxy=proxy), "e")
    lost = np.mean([name not in res.selected for name in SLOPES.index[SLOPES != 0]])
    return {"proxy left out": "proxy" not in res.selected if proxy else np.nan, "causes lost": lost}


def search(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """A proxy that reflects log time, with links from 0.3 to 1.5."""
    settings = {f"{share:.0%} events": (share, True) for share in (0.6, 0.3, 0.15)}
    settings["60% events, no proxy"] = (0.6, False)
    cases = {name: [(*own, seed) for seed in seeds(args, 100)] for name, own in settings.items()}
    yield run(one_search, cases, args.jobs).mean()


def one_audit(events: float, seed: int) -> Row:
    """Audit a model that is right, and was fitted to many more rows."""
    data = study(seed, 0, events, n=3000).eval("high = x3 > 0")
    res = erm(FORMULA, data[data.index % 20 > 0], "e", alpha=0)
    return {"flagged": res.audit(data[::20], ["e", "high"], rng=seed).pvalue <= 0.05}


def audits(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """False alarms of the audit."""
    cases = {share: [(share, seed) for seed in seeds(args, 100)] for share in (0.2, 0.9)}
    yield run(one_audit, cases, args.jobs).mean()


def seconds(data: pd.DataFrame) -> float:
    """Return the least time of three fits."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        fairm(FORMULA, data, "e")
        times.append(time.perf_counter() - start)
    return min(times)


def real(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The five largest sites left out in turn: concordance less cv.glmnet's; time over its."""
    warnings.simplefilter("ignore")
    rows = {}
    for task in real_data.tasks(args.data, part="survival"):
        by_size = task.data["e"].value_counts().index
        data = task.data.assign(e=by_size.get_indexer(task.data["e"]))
        with tempfile.TemporaryDirectory() as name:
            data.to_csv(path := Path(name) / "rows.csv", index=False)
            command = ["Rscript", "-e", GLMNET, str(path)]
            output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        their_time, *theirs = map(float, output.split())
        fits = [fairm(FORMULA, data[data["e"] != site], "e") for site in range(len(theirs))]
        ours = [
            fit.evaluate(data[data["e"] == e])["concordance"].item() for e, fit in enumerate(fits)
        ]
        gaps = np.subtract(ours, theirs)
        rows[task.name] = {
            "concordance": np.mean(ours),
            "less glmnet's": gaps.mean(),
            "at the worst site": gaps.min(),
            "proxies": np.mean([len(fit.proxies) for fit in fits]),
            "time over glmnet's": seconds(data) / their_time,
        }
    table = pd.DataFrame(rows).T
    table.loc["all"] = [*table.iloc[:, :-1].mean(), geometric_mean(table.iloc[:, -1])]
    yield table


def scale(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The fit, its summary and its scores, on ever more rows."""
    rows = {}
    for n in (2_500, 25_000):
        data = study(args.seed, proxy=True, n=n)
        fairm(FORMULA, data[::10], "e")
        tracemalloc.start()
        start = time.perf_counter()
        res = fairm(FORMULA, data, "e")
        res.summary()
        res.evaluate(data, horizon=data["time"].median())
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        rows[len(data)] = {"seconds": time.perf_counter() - start, "peak, MB": peak}
        tracemalloc.stop()
    yield pd.DataFrame(rows).T


if __name__ == "__main__":
    main(__doc__, (coverage, search, audits, real, scale), (real,))
