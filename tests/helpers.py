"""Small seeded data, and a way to run code in a new process."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from tests.numerical import respond

ROOT = Path(__file__).parents[1]


def clinics(n=600, *, binary=False, seed=2):
    """Return data in which a, b and g cause y, c is noise, and the link of s to y varies."""
    rng = np.random.default_rng(seed)
    site = np.arange(n) % 3
    a, b, c, noise, own = rng.normal(size=(5, n))
    g = rng.choice(["low", "mid", "top"], n)
    y = 1 + 2 * a - b + 1.5 * (g == "top") + noise
    s = np.array([1.5, 0.5, -1.0])[site] * (y - 1.5) + own
    return pd.DataFrame(
        {
            "y": (y > 1.5).astype(int) if binary else y,
            **{"a": a, "b": b, "c": c, "s": s, "g": g},
            "e": np.array(["north", "south", "west"])[site],
        }
    )


def sites(family="gaussian", k=6, n=200, *, level=0.0, slope=0.0, follow_up=False, seed=0):
    """Return k sites in which x and z cause y, and w does not; `level` and `slope` vary them."""
    rng, e = np.random.default_rng(seed), np.repeat(np.arange(k), n)
    data = pd.DataFrame(rng.normal(size=(k * n, 3)), columns=["x", "z", "w"]).assign(e=e)
    a, b = rng.normal(size=(2, k))[:, e]
    eta = 0.3 + level * a + (0.6 + slope * b) * data.x - 0.4 * data.z
    if follow_up:
        data["t"] = rng.uniform(0.5, 1.5, k * n) * 2.0 ** (e % 6 - 3)
        eta += np.log(data.t)
    return data.assign(y=respond(family, eta.to_numpy(), rng))


def hospitals(family="gaussian", k=6, n=600, *, links=(0.2, 1.4), seed=0):
    """Return sites in which everything varies a little, and s reflects y by evenly spaced links."""
    rng, e = np.random.default_rng(seed), np.repeat(np.arange(k), n)
    X = rng.normal(size=(k * n, 4)) * rng.uniform(0.8, 1.25, (k, 4))[e]
    X += rng.normal(0, 0.5, (k, 4))[e]
    slopes = np.array([0.6, -0.5, 0.4, 0]) + rng.normal(0, 0.05, (k, 4))
    eta = (X * slopes[e]).sum(axis=1) + rng.normal(0, 0.2, k)[e]
    y = respond(family, eta * {"gaussian": 1, "binomial": 1.5, "poisson": 0.6}[family], rng)
    s = np.linspace(*links, k)[e] * (y - y.mean()) / y.std() + rng.normal(size=k * n)
    return pd.DataFrame(X, columns=[*"abcd"]).assign(s=s, y=y, e=e)


def correlated(family="gaussian", k=6, n=200, *, seed=0):
    """Return k sites that are alike, with correlated a, b, c and d of slopes 0.8, -0.6, 0.5, 0."""
    rng = np.random.default_rng(seed)
    X = rng.multivariate_normal(np.zeros(4), 0.5 + 0.5 * np.eye(4), k * n)
    y = respond(family, X @ [0.8, -0.6, 0.5, 0], rng)
    return pd.DataFrame(X, columns=[*"abcd"]).assign(y=y, e=np.repeat(np.arange(k), n))


def punctured(data, share, seed=0):
    """Remove a share of the cells of all columns but y and e."""
    gaps = np.random.default_rng([seed, 1]).random(data.shape) < share
    return data.mask(gaps & ~data.columns.isin(["y", "e"]))


def cube(x):
    return x**3


def run_python(code, *args):
    """Return what `code` prints in a new interpreter that can import these tests."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
