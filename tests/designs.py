import numpy as np
import pandas as pd

from fairm_stats.formula.build import build_design


def sample(n=90, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 5, size=n),
            "k": rng.integers(1, 4, size=n),
            "g": rng.choice(["a", "b", "c"], size=n),
            "h": rng.choice(["no", "yes"], size=n),
            "e": np.resize(["north", "east", "west"], n),
        }
    )


def build(formula, data, env="e", *, binary=False, namespace=None, **options):
    return build_design(
        formula,
        data,
        env,
        family="binomial" if binary else "gaussian",
        namespace=namespace or {},
        **options,
    )


def columns(formula, data, **options):
    return build(formula, data, **options).encoder.layout.columns


def double(values):
    return 2 * values
