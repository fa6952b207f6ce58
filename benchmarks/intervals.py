"""Measure how often 95% intervals for coefficients cover.

python benchmarks/intervals.py [--only NAME ...] [--draws N] [--seed N]
"""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
import statsmodels.api as sm
from running import Row, main, run, seeds
from scipy import special, stats

from fairm_stats import FAIRMResults, erm, fairm

FAMILIES = ("gaussian", "binomial", "poisson")


def respond(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a response; counts are overdispersed."""
    if family == "poisson":
        return rng.poisson(np.exp(eta) * rng.gamma(4, 1 / 4, len(eta)))
    return rng.random(len(eta)) < special.expit(eta) if family == "binomial" else rng.normal(eta)


def covered(res: FAIRMResults, truth: pd.Series) -> pd.Series:
    """Say which intervals hold the truth; NaN where there is none."""
    table = res.summary_frame().loc[truth.index]
    return (
        truth.between(table["ci_lower"], table["ci_upper"])
        .where(table["std_err"].notna())
        .astype(float)
    )


def one_sparse(family: str, largest: float, alpha: float | str, seed: int) -> Row:
    """Draw 800 rows of 100 columns, five of which matter, in eight environments that are alike."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(800, 100))).add_prefix("x")
    beta = pd.Series(np.r_[largest * np.linspace(1, 0.2, 5), np.zeros(95)], data.columns)
    data["y"] = respond(family, (data @ beta).to_numpy(), rng)
    inside = covered(fairm("y ~ .", data, np.arange(800) % 8, family=family, alpha=alpha), beta)
    return {"non-zero": inside[beta != 0].mean(), "zero": inside[beta == 0].mean()}


def draw_sites(family: str, count: int, differ: bool, seed: int) -> pd.DataFrame:
    """Draw sites of 250 rows, with a useless altitude. They may `differ` in level and x's slope."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(count), 250)
    level, slope, altitude = rng.normal(size=(3, count))[:, site]
    x, z = rng.normal(size=(2, len(site)))
    y = respond(family, 0.5 * level * differ + (0.5 + 0.25 * slope * differ) * x - 0.4 * z, rng)
    return pd.DataFrame({"y": 1.0 * y, "x": x, "z": z, "altitude": altitude, "site": site})


def one_with_sites(family: str, count: int, cluster: str | None, seed: int) -> Row:
    """Say which intervals hold the average site's coefficient."""
    data = draw_sites(family, count, True, seed)
    truth = pd.Series({"Intercept": 0, "x": 0.5, "z": -0.4, "altitude": 0})
    res = fairm("y ~ .", data, "site", family=family, keep=truth.index[1:], cluster=cluster)
    return covered(res, truth).to_dict()


def one_with_alike_sites(family: str, count: int, seed: int) -> Row:
    """Return each interval's width over that of statsmodels' sandwich, which ignores the sites."""
    data, formula = draw_sites(family, count, False, seed), "y ~ x + z + altitude"
    own = erm(formula, data, "site", family=family, alpha=0).conf_int()
    law = getattr(sm.families, family.capitalize())()
    plain = sm.GLM.from_formula(formula, data, family=law).fit(cov_type="HC0").conf_int()
    return ((own[1] - own[0]) / (plain[1] - plain[0])).to_dict()


def one_joint_test(count: int, levels: int, cluster: str | None, seed: int) -> Row:
    """Test a factor whose effects differ among sites of 150 rows, and are 0 on average."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(count), 150)
    g = rng.integers(levels, size=len(site))
    y = rng.normal(0, 0.4, (count, levels))[site, g] + rng.normal(size=len(site))
    data = pd.DataFrame({"y": y, "g": g, "site": site})
    res = erm("y ~ C(g)", data, "site", cluster=cluster, alpha=0)
    p_value = res.wald_test_terms().table.loc["C(g)", "pvalue"]
    return {"rejected": p_value < 0.05, "no test": np.isnan(p_value)}


def one_with_clusters(family: str, people: int, seed: int) -> Row:
    """See each person in six years. Their rows share a random number through a normal copula."""
    rng, (year, person) = np.random.default_rng(seed), np.divmod(np.arange(6 * people), people)
    own, trait = rng.normal(size=(2, people))[:, person]
    x, noise = rng.normal(size=(2, len(year)))
    eta, share = 0.5 * trait - 0.4 * x, stats.norm.cdf((own + noise) / 2**0.5)
    laws = {
        "gaussian": stats.norm(eta),
        "binomial": stats.bernoulli(special.expit(eta)),
        "poisson": stats.poisson(np.exp(eta)),
    }
    data = pd.DataFrame({"y": laws[family].ppf(share), "trait": trait, "x": x})
    truth = pd.Series({"Intercept": 0, "trait": 0.5, "x": -0.4})
    fits = {"": person, ", ignoring clusters": None}
    found = {
        label: covered(fairm("y ~ .", data, year, family=family, cluster=c), truth)
        for label, c in fits.items()
    }
    return {name + label: value for label, row in found.items() for name, value in row.items()}


def sparse(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Many columns, and environments that are alike."""
    settings = [("gaussian", 1, "cv"), ("poisson", 0.5, "cv"), ("binomial", 1, "cv")]
    settings += [("binomial", 2, alpha) for alpha in ("cv", "theory", 0.05)]
    cases = {
        "{}, up to {}, alpha {}".format(*s): [(*s, seed) for seed in seeds(args, 200)]
        for s in settings
    }
    yield run(one_sparse, cases, args.jobs).mean()


def site_effects(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Sites that differ in level and slope."""
    cases = {
        f"{f}, K = {k}, cluster={cluster}": [(f, k, cluster, seed) for seed in seeds(args, 400)]
        for f in FAMILIES
        for k, cluster in ((4, None), (12, None), (4, "site"))
    }
    yield run(one_with_sites, cases, args.jobs).mean()


def widths(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """What the allowance for sites costs where they are alike."""
    cases = {
        f"{f}, K = {k}": [(f, k, seed) for seed in seeds(args, 400)]
        for f in FAMILIES
        for k in (4, 12)
    }
    table = run(one_with_alike_sites, cases, args.jobs).mean()
    yield table.assign(mean=table.mean(axis=1))


def joint_tests(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The share of true hypotheses that a joint test at 5% rejects."""
    cases = {
        f"K = {k}, {n} levels, cluster={c}": [(k, n, c, seed) for seed in seeds(args, 400)]
        for k, n in ((4, 3), (6, 4), (6, 6), (12, 6))
        for c in (None, "site")
    }
    yield run(one_joint_test, cases, args.jobs).mean()


def clusters(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """People who are seen in every environment."""
    cases = {
        f"{f}, {n} people": [(f, n, seed) for seed in seeds(args, 400)]
        for f in FAMILIES
        for n in (100,)
    }
    yield run(one_with_clusters, cases, args.jobs).mean()


if __name__ == "__main__":
    main(__doc__, (sparse, site_effects, widths, joint_tests, clusters))
