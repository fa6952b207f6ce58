# %% [markdown]
# # The paper's simulations
#
# This reproduces Figures 1 and 2 of Li and Zhang's FAIRM paper. There are K training environments
# of 100 rows, three test environments, and 400 predictors. Ten predictors cause y. Five others are
# effects of y, by a weight that is drawn anew in each environment. The predictors are otherwise
# independent in design 1, and have a correlation of 0.7 in design 2.
#
# | method | call |
# | --- | --- |
# | FAIRM | `fairm`, with its defaults |
# | Algorithm 1 | `fairm(method="paper")`, with its default constants |
# | ERM | `erm`, the pooled Lasso |
# | Maximin | `maximin`, a mix of per-environment Lassos |
# | Oracle | `erm` without the five spurious columns |
#
# Both errors are maxima over all K + 3 environments. The domain-generalisation error is the exact
# mean squared error, of which noise makes up 1. The multi-calibration error is the absolute mean
# residual on 100 new rows from each environment.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.ticker import ScalarFormatter
from sklearn.linear_model import LassoCV
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from fairm_stats import datasets, erm, fairm, maximin

REPLICATIONS = 2 if os.environ.get("FAIRM_QUICK") else 60
KS = [4, 6, 8, 10, 12]
METHODS = ["FAIRM", "Algorithm 1", "ERM", "Maximin", "Oracle"]


def replicate(design: int, k: int, number: int) -> list[dict]:
    """Score every method on one draw. Its own seed and one thread make it the same anywhere."""
    sim = datasets.simulate(design, k, rng=np.random.default_rng([design, k, number]))
    with threadpool_limits(1):
        fits = [
            fairm("y ~ .", sim.data, env="e"),
            fairm("y ~ .", sim.data, env="e", method="paper"),
            erm("y ~ .", sim.data, env="e"),
            maximin("y ~ .", sim.data, env="e"),
            erm("y ~ .", sim.data.drop(columns=sim.spurious), env="e"),
        ]
    new = sim.sample(100)
    return [
        {
            "design": design,
            "K": k,
            "method": name,
            "generalisation": sim.risk(res.params).max(),
            "calibration": res.evaluate(new)["bias"].abs().max(),
            "exact calibration": sim.bias(res.params).abs().max(),
        }
        for name, res in zip(METHODS, fits, strict=True)
    ]


calls = [delayed(replicate)(d, k, i) for d in (1, 2) for k in KS for i in range(REPLICATIONS)]
pool = Parallel(int(os.environ.get("FAIRM_JOBS", -1)), return_as="generator")
runs = pd.DataFrame([row for rows in tqdm(pool(calls), total=len(calls)) for row in rows])
print(REPLICATIONS, "replications for each design and K")

# %% [markdown]
# ## Figures 1 and 2

# %%
TITLES = {"generalisation": "Domain-generalisation error", "calibration": "Multi-calibration error"}
COLOURS = ["#0072B2", "#56B4E9", "#D55E00", "#E69F00", "#999999"]

for design, rows in runs.groupby("design"):
    figure, axes = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    for ax, (error, title) in zip(axes, TITLES.items(), strict=True):
        boxes = [
            ax.boxplot(
                [values for _, values in rows[rows["method"] == method].groupby("K")[error]],
                positions=np.array(KS) + 0.32 * (i - 2),
                widths=0.27,
                patch_artist=True,
                boxprops={"facecolor": colour, "linewidth": 0.5},
                medianprops={"color": "black"},
                flierprops={"markersize": 2, "markeredgecolor": colour},
            )["boxes"][0]
            for i, (method, colour) in enumerate(zip(METHODS, COLOURS, strict=True))
        ]
        ax.set(title=title, xlabel="Training environments, K", xticks=KS, xticklabels=KS)
    axes[0].set_yscale("log", base=2)
    axes[0].yaxis.set_major_formatter(ScalarFormatter())
    figure.legend(boxes, METHODS, loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle(f"Design {design}")
plt.show()

# %% [markdown]
# ## Medians

# %%
for error, title in TITLES.items():
    medians = runs.pivot_table(error, ["design", "K"], "method", "median")[METHODS]
    wins = medians["FAIRM"] < medians[["ERM", "Maximin"]].min(axis=1)
    print(title, medians.round(3).to_string(), sep="\n")
    print(f"FAIRM is below both ERM and Maximin in {wins.sum()} of {len(wins)} rows.\n")

# %% [markdown]
# ## Where this differs from the paper
#
# - The paper's FAIRM is Algorithm 1, with constants that it does not give. Our default has a
#   different screen and a relaxed Lasso. That is why it can beat the Oracle, a plain Lasso.
# - The paper estimates the domain-generalisation error on test rows. Ours is exact, so the boxes
#   lack that noise.
# - The paper finds FAIRM better calibrated than ERM, and more so as K grows. We do not: FAIRM, ERM
#   and the Oracle are level. Every variable here has mean 0, so any linear rule is unbiased but for
#   the noise in its intercept. The right-hand plots thus mostly show sampling noise in the test
#   rows, whose number the paper does not give. The exact errors below, medians over all K, are far
#   smaller and do not favour FAIRM either.

# %%
print(runs.pivot_table("exact calibration", "design", "method", "median")[METHODS].round(3))

# %% [markdown]
# ## Under the settings of the authors' scripts
#
# The above simulates the paper's text, from which its authors' scripts
# [differ](../docs/methods.md#paper). Three differences bear on calibration: the spurious weights
# are centred on -0.6 in training, no fit has an intercept, and ERM takes the largest penalty within
# one standard error of the best. Here they are added one after another, in design 1.

# %%
STEPS = ["the text", "+ weights centred on -0.6", "+ no intercept", "+ ERM at one standard error"]


def one_standard_error(data: pd.DataFrame) -> float:
    """Return the penalty that glmnet calls lambda.1se, for standardised columns."""
    X = data.drop(columns=["y", "e"]).sample(frac=1, random_state=0)
    path = LassoCV(eps=0.01, cv=5, fit_intercept=False).fit(X / X.std(), data["y"][X.index])
    risk, error = path.mse_path_.mean(axis=1), path.mse_path_.std(axis=1, ddof=1) / 5**0.5
    return path.alphas_[risk <= risk.min() + error[risk.argmin()]].max()


def replicate_scripts(k: int, number: int) -> list[dict]:
    """Score FAIRM and ERM on one draw, after each of the steps."""
    rows = []
    for i, step in enumerate(STEPS):
        sim = datasets.simulate(1, k, gamma_mean=-0.6 * (i >= 1), rng=1000 * k + number)
        formula, new = "y ~ . - 1" if i >= 2 else "y ~ .", sim.sample(100)
        with threadpool_limits(1):
            alpha = one_standard_error(sim.data) if i == 3 else "cv"
            fits = fairm(formula, sim.data, env="e"), erm(formula, sim.data, env="e", alpha=alpha)
        for method, res in zip(["FAIRM", "ERM"], fits, strict=True):
            gaps = res.evaluate(new)["bias"].abs()
            errors = {"all environments": gaps.max(), "the three unseen": gaps.iloc[k:].max()}
            rows.append({"step": step, "K": k, "method": method} | errors)
    return rows


calls = [delayed(replicate_scripts)(k, i) for k in KS[::2] for i in range(REPLICATIONS)]
steps = pd.DataFrame([row for rows in tqdm(pool(calls), total=len(calls)) for row in rows])
for scope in ("all environments", "the three unseen"):
    medians = steps.pivot_table(scope, "step", ["K", "method"], "median").loc[STEPS]
    print(f"Median multi-calibration error, over {scope}", medians.round(3).to_string(), sep="\n")

# %% [markdown]
# Over all environments the settings give FAIRM no steady lead, as ERM's smaller residuals in
# the training environments lower its sampling noise there. Over the unseen ones they do, mostly
# through the centring of the weights.
