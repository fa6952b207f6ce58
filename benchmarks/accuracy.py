"""Measure the accuracy and the error rates that docs/benchmarks.md reports.

    python benchmarks/accuracy.py [DATA] [--only NAME ...] [--draws N] [--seed N]

DATA is a folder as real_data.py describes. The sections that need it are skipped without it.
 All methods see the same draws.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import peer_designs
import real_data
from ivmodels.models import AnchorRegression
from running import Row, geometric_mean, main, run, seeds
from scipy import special
from sklearn.metrics import log_loss

from fairm_stats import datasets, erm, fairm, maximin

ANCHOR_GAMMA = 5
SIZES = {"4 x 100": [100] * 4, "500, 500, 15, 10": [500, 500, 15, 10], "50 x 10": [10] * 50}
COLUMNS: dict[str, Callable[[np.random.Generator, tuple[int, int]], np.ndarray]] = {
    "Gaussian": lambda rng, shape: rng.normal(size=shape),
    "t, 3 df": lambda rng, shape: rng.standard_t(3, shape) / np.sqrt(3),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape) / np.sqrt(np.e * (np.e - 1)),
    "0/1, 3% ones": lambda rng, shape: (rng.random(shape) < 0.03) / np.sqrt(0.03 * 0.97),
}


def anchor(pooled: Any, env: pd.Series) -> pd.Series:
    """Fit anchor regression, with the environments as anchors and the pooled Lasso's penalty."""
    X, y = pooled.model.exog[:, 1:], pooled.model.endog
    mean, scale = X.mean(axis=0), np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
    alpha = pooled.tuning.loc["alpha", "value"] / ANCHOR_GAMMA  # ivmodels divides the loss by gamma
    model = AnchorRegression(ANCHOR_GAMMA, alpha=alpha, l1_ratio=1)
    model.fit((X - mean) / scale, y, Z=pd.get_dummies(env, drop_first=True).to_numpy(float))
    slopes = model.coef_ / scale
    return pd.Series([model.intercept_ - slopes @ mean, *slopes], pooled.params.index)


def coefficients(
    data: pd.DataFrame, family: str = "gaussian", quick: bool = False
) -> tuple[Any, dict[str, pd.Series]]:
    """Fit ``y ~ .`` by every method; return the default's results, and everyone's params."""
    args = {"formula": "y ~ .", "data": data, "env": "e", "family": family}
    default, pooled = fairm(**args), erm(**args)
    params = {
        "auto": default.params,
        "strict": fairm(**args, method="strict").params,
        "pooled": pooled.params,
    }
    if not quick:
        params |= {"paper": fairm(**args, method="paper").params, "Maximin": maximin(**args).params}
    if family == "gaussian":
        params["anchor"] = anchor(pooled, data["e"])
    return default, params


def linear_predictor(params: pd.Series, data: pd.DataFrame) -> pd.Series:
    """Apply coefficients to numeric columns."""
    return params["Intercept"] + data[params.index[1:]] @ params.iloc[1:]


def one_simulation(setting: dict[str, float], seed: int) -> Row:
    """Return each method's exact worst risk on one draw, and how the default behaved."""
    sim = datasets.simulate(**setting, rng=seed)
    res, params = coefficients(sim.data)
    params["oracle"] = erm("y ~ .", sim.data.drop(columns=sim.spurious), env="e").params
    fooled, supported = bool(set(res.selected) & set(sim.spurious)), res.diversity.verdict
    limits = res.conf_int().loc[sim.invariant].dropna()
    beta = sim.beta[limits.index]
    covered = (limits[0] <= beta) & (beta <= limits[1])
    return {name: sim.risk(b).max() for name, b in params.items()} | {
        "spurious used": fooled,
        "supported": supported == "supported",
        "both": fooled and supported == "supported",
        "cover, non-zero": covered[beta != 0].mean(),
        "cover, zero": covered[beta == 0].mean(),
    }


def one_null(kind: str, sizes: list[int], seed: int) -> Row:
    """Say whether the strict method drops any of 100 columns when nothing varies."""
    rng = np.random.default_rng(seed)
    X = COLUMNS[kind](rng, (sum(sizes), 100))
    data = pd.DataFrame(X).add_prefix("x")
    data["y"] = X[:, :5] @ np.linspace(1, 0.2, 5) + rng.normal(size=len(X))
    res = fairm("y ~ .", data, np.repeat(np.arange(len(sizes)), sizes), method="strict")
    return {"dropped": (res.screening["status"] == "dropped").any()}


def one_peer(name: str, seed: int) -> Row:
    """Return max(1, (worst test risk + 0.02) / (that with known causes + 0.02)) for each method."""
    design = peer_designs.DESIGNS[name](np.random.default_rng(seed))
    link = special.expit if design.family == "binomial" else np.asarray
    params = coefficients(design.train, design.family, quick=True)[1]
    params["causes"] = erm(
        "y ~ .", design.train[["y", "e", *design.causes]], "e", family=design.family, alpha=1e-6
    ).params
    risks = {
        k: 0.02 + max(np.mean((t["y"] - link(linear_predictor(b, t))) ** 2) for t in design.tests)
        for k, b in params.items()
    }
    return {k: max(risk / risks["causes"], 1) for k, risk in risks.items() if k != "causes"}


def one_sensor_draw(data: pd.DataFrame, seed: int) -> Row:
    """Return the worst test group's mean squared error, over the training variance."""
    test = data[data["e"] == "strong"]
    train = data.drop(test.index).groupby("e").sample(1000, random_state=seed)
    train = train.drop(columns="sensor")
    params = coefficients(train)[1]
    params["causes"] = erm("y ~ red + green + blue + pol_1 + pol_2", train, "e", alpha=0).params
    errors = pd.DataFrame({k: test["y"] - linear_predictor(b, test) for k, b in params.items()})
    return ((errors**2).groupby(test["sensor"]).mean().max() / train["y"].var()).to_dict()


def one_held_out(data: pd.DataFrame, family: str, label: Any) -> Row:
    """Return the log-loss, or the mean squared error over var(y), in an environment left out."""
    out = data["e"] == label
    y, scores = data.loc[out, "y"], {}
    for name, params in coefficients(data[~out], family)[1].items():
        eta = linear_predictor(params, data[out])
        if family == "binomial":
            scores[name] = log_loss(y, special.expit(eta), labels=[0, 1])
        else:
            scores[name] = np.mean((y - eta) ** 2) / data["y"].var()
    return scores


def simulated(settings: dict[str, dict], args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Yield the mean worst risks, and then the default's error rates."""
    draws = seeds(args, 100)
    cases = {name: [(setting, seed) for seed in draws] for name, setting in settings.items()}
    table = run(one_simulation, cases, args.jobs).mean()
    yield table.loc[:, :"oracle"].assign(**{"auto / oracle": table["auto"] / table["oracle"]})
    yield table.loc[:, "spurious used":]


def simulations(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The paper's two designs."""
    settings = {
        f"design {design}, K = {k}": {"design": design, "n_envs": k}
        for design in (1, 2)
        for k in (4, 8, 12)
    }
    yield from simulated(settings, args)


def departures(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Design 1 with K = 8, changed in ways that the paper does not cover."""
    settings = {
        "gamma centred on -delta": {"gamma_mean": -0.6},
        "the same, and intercepts vary": {"gamma_mean": -0.6, "intercept_sd": 1.0},
        "intercepts vary": {"intercept_sd": 1.0},
        "variances of causes vary": {"scale_sd": 0.3},
    }
    yield from simulated(settings, args)


def false_alarms(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The share of strict fits that drop any column when nothing varies."""
    draws = seeds(args, 400)
    cases = {
        f"{kind}|{name}": [(kind, sizes, seed) for seed in draws]
        for kind in COLUMNS
        for name, sizes in SIZES.items()
    }
    shares = run(one_null, cases, args.jobs).mean()["dropped"].to_numpy()
    yield pd.DataFrame(shares.reshape(len(COLUMNS), -1), list(COLUMNS), list(SIZES))


def sensors(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The light tunnel, trained on weak interventions and tested on strong ones."""
    data = real_data.light_sensors(args.data)
    draws = [(data, args.seed + i) for i in range(args.draws or 30)]
    yield run(one_sensor_draw, {"": draws}, args.jobs).obj.agg(["mean", "median", "max"])


def with_added_frames(source: Any, digits: tuple[int, int], seed: int) -> datasets.ColorMNIST:
    """Return environments of different images, to whose own pixels the frame is added."""
    data = datasets.color_mnist(digits, source=source, same_images=False, rng=seed)
    rng = np.random.default_rng(seed)
    at = data.train.columns.drop(["y", "e"]).isin(data.frame)
    with np.load(source) as mnist:
        for rows, part in ((data.train, "train"), (data.test, "test")):
            images, shown = mnist[f"X_{part}"].reshape(-1, len(at)), mnist[f"y_{part}"]
            pixels = np.empty((len(rows), len(at)))
            for y, digit in enumerate(digits):
                own = (rows["y"] == y).to_numpy()
                pixels[own] = np.resize(rng.permutation(images[shown == digit]), pixels[own].shape)
            pixels[:, at] = np.minimum(pixels[:, at] + rows[data.frame], 255)
            rows.iloc[:, 2:] = pixels
    return data


def one_mnist_draw(source: Any, digits: tuple[int, int], variant: str, seed: int) -> Row:
    """Say whether the default uses a frame pixel, and give the worst error rates in percent."""
    if variant == "added frames":
        data = with_added_frames(source, digits, seed)
    else:
        same = variant == "same images"
        data = datasets.color_mnist(digits, source=source, same_images=same, rng=seed)
    fits = {f.__name__: f("y ~ .", data.train, "e", family="binomial") for f in (fairm, erm)}
    errors = {name: 100 * fit.evaluate(data.test)["error_rate"].max() for name, fit in fits.items()}
    return {"uses the frame": bool(set(fits["fairm"].selected) & set(data.frame)), **errors}


def mnist(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Color MNIST, where the two environments hold the same images, or different ones."""
    source = args.data / "mnist_0167.npz"
    cases = {
        f"{digits}, {variant}": [(source, digits, variant, seed) for seed in seeds(args, 10)]
        for digits in ((1, 7), (0, 6))
        for variant in ("same images", "different images", "added frames")
    }
    yield run(one_mnist_draw, cases, args.jobs).mean()


def held_out(sets: dict[str, pd.DataFrame], family: str, jobs: int) -> pd.DataFrame:
    """Return the pooled fit's worst held-out score, and each method's over it."""
    cases = {name: [(d, family, label) for label in d["e"].unique()] for name, d in sets.items()}
    worst = run(one_held_out, cases, jobs).max()
    ratios = worst.drop(columns="pooled").div(worst["pooled"], axis=0)
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    return pd.concat([worst["pooled"].rename(f"pooled, {family}"), ratios], axis=1)


def real(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The data folder's sets: the worst held-out environment, over the pooled fit's."""
    for family in ("gaussian", "binomial"):
        yield held_out(real_data.indexed(args.data, family), family, args.jobs)


def peers(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """The designs of other methods: worst test risk over that with known causes."""
    cases = {name: [(name, seed) for seed in seeds(args, 10)] for name in peer_designs.DESIGNS}
    table = run(one_peer, cases, args.jobs).agg(geometric_mean)
    table.loc["geometric mean"] = geometric_mean(table)
    yield table


if __name__ == "__main__":
    sections = (simulations, departures, false_alarms, peers, sensors, mnist, real)
    main(__doc__, sections, with_data=(sensors, mnist, real))
