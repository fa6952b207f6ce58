# %% [markdown]
# # Quick start
#
# ## A simulation
#
# Eight environments have 100 rows each. Of 400 predictors, `x1` to `x10` cause `y`. Five others
# are effects of `y`, by a weight that changes from one environment to the next.

# %%
import numpy as np
from statsmodels.datasets import randhie

from fairm_stats import compare, datasets, erm, fairm

sim = datasets.simulate(design=1, n_envs=8)
res = fairm("y ~ .", sim.data, env="e")
print(res.summary())
print("\nThe truly spurious columns:", *sim.spurious)

# %% [markdown]
# A pooled Lasso, `erm`, leans on the spurious columns. Score both fits on new rows from the eight
# environments and from three that neither has seen. The noise alone gives a risk of 1.

# %%
pooled = erm("y ~ .", sim.data, env="e")
print("\nOn new rows from eleven environments:")
print(compare({"FAIRM": res, "pooled Lasso": pooled}, sim.sample(2000)).round(3))

# %% [markdown]
# ## Real data
#
# The RAND Health Insurance Experiment, which statsmodels ships, counts visits to a doctor under
# insurance plans that leave patients 0% to 100% of the cost. Take the plans as environments.

# %%
visits = randhie.load_pandas().data
visits["plan"] = np.expm1(visits["lncoins"]).map("{:.0f}%".format)
formula = "log1p(mdvis) ~ physlm + disea + hlthg + hlthf + hlthp"
print("\nThe RAND Health Insurance Experiment:")
res = fairm(formula, visits, env="plan")
print(res.summary())

# %% [markdown]
# Real data seldom meets FAIRM's assumptions in full, and the first lines say what kind of fit this
# is. To see how it travels, leave out one plan at a time.

# %%
print("\nOn each plan when it is left out:")
print(res.validate().summary())
