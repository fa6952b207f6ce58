import numpy as np
import pandas as pd

from fairm_stats.lasso.families import FAMILIES


def people(family="binomial", n=2000, *, fault=0.0, level=0.0, seed=0):
    """Return rows whose `predicted` is too low by `fault`, on the link's scale, for old women."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "sex": rng.choice(["F", "M"], n),
            "age": rng.choice(["young", "middle", "old"], n),
            "x": rng.normal(size=n),
            "e": rng.integers(0, 4, n),
        }
    )
    mean = FAMILIES[family].mean
    truth = mean((level + 0.7 * data.x + fault * data.eval("sex == 'F' and age == 'old'")).values)
    y = {
        "gaussian": lambda: truth + rng.exponential(size=n) - 1,
        "binomial": lambda: rng.binomial(1, truth),
        "poisson": lambda: rng.poisson(truth * rng.gamma(2, 0.5, n)),
    }[family]()
    return data.assign(y=y, predicted=mean(level + 0.7 * data.x.values), truth=truth)
