"""The paper's rates, evaluated at a fit's own dimensions. All hold up to unknown constants."""

from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Ints

_SMALL = 0.25  # the paper asks that these tend to 0; past this, their root is over a half


class Rate(NamedTuple):
    """A rate, its formula, where the paper has it, and a flag if it should be small and is not."""

    value: float
    formula: str
    source: str
    flag: str = ""


def rates(s: int, p: int, sizes: Ints, noise: float) -> dict[str, Rate]:
    """Evaluate the rates for `s` of `p` columns and a `noise` variance, as a share of var(y)."""
    n = int(sizes.sum())
    log_p = np.log(max(p, 2))  # log(1) would make the rates 0
    sparsity = s * log_p / n
    smallest = log_p / sizes.min()
    root = 1 / np.sqrt(n)
    calibration = np.sqrt(sparsity) + (log_p / n) ** 0.25
    rho = (log_p**2 + np.sqrt(len(sizes) * log_p)) / n
    return {
        "sparsity": _condition(sparsity, "s log p / N", "Condition 4.3"),
        "smallest environment": _condition(smallest, "log p / min n", "Lemma 1"),
        "choice of set": Rate(root, "1 / sqrt(N)", "Theorem 3"),
        "excess risk": Rate(sparsity + root, "s log p / N + 1 / sqrt(N)", "Theorem 3"),
        "minimax lower bound": Rate(
            noise * sparsity + root, "sigma^2 s log p / N + 1 / sqrt(N)", "Theorem 4"
        ),
        "calibration error": Rate(
            calibration, "sqrt(s log p / N) + (log p / N)^(1/4)", "Corollary 1"
        ),
        "moment tolerance": Rate(
            np.sqrt(smallest), "sqrt(log p / min n)", "sampling error of a moment"
        ),
        "lambda": Rate(np.sqrt(log_p / n), "sqrt(log p / N)", "Theorem 3"),
        "rho": Rate(rho, "((log p)^2 + sqrt(K log p)) / N", "Section 4.2"),
    }


def _condition(value: float, formula: str, source: str) -> Rate:
    return Rate(value, formula, source, "not small" if value > _SMALL else "")
