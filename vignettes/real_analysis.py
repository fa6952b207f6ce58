# %% [markdown]
# # A real analysis: one model of the vote for all ages
#
# The 1996 American National Election Study, which statsmodels ships, asked 944 people whether they
# expected to vote for Clinton or for Dole. We want one model that serves every age group, so the
# age groups are the environments.
#
# `selfLR`, `ClinLR` and `DoleLR` are where a person places themselves and the two candidates, from
# 1 (liberal) to 7 (conservative). The other predictors are days a week of TV news, education,
# income, and the log population of the home town.

# %%
import matplotlib.pyplot as plt
import pandas as pd
from statsmodels.datasets import anes96

from fairm_stats import cross_validate, fairm

data = anes96.load_pandas().data
data["vote"] = data["vote"].map({0: "Clinton", 1: "Dole"})
data["ages"] = pd.cut(data["age"], [0, 34, 49, 64, 120], labels=["<35", "35-49", "50-64", "65+"])
formula = "vote ~ selfLR + ClinLR + DoleLR + TVnews + educ + income + logpopul"

res = fairm(formula, data, env="ages", family="binomial")
print(res.summary())

# %% [markdown]
# ## Read the summary
#
# The screen dropped TV news, income and education: the oldest group differs in all three. The three
# political placements behave alike at every age, and carry the fit. The verdict is "borderline"
# because `logpopul` is in use and passed only narrowly. A careful report would also give the fit
# without it.
#
# The left plot shows how far each column is from its threshold. The right one shows why `TVnews`
# went.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
res.plot_screening(ax=left)
res.plot_moments("TVnews", ax=right)
plt.show()

# %% [markdown]
# ## Check calibration by group
#
# A calibrated model's probabilities match the observed shares within each group. `bias` is the gap
# over a whole group, and `calibration` the largest gap in bins of the prediction. With some 50
# people in a bin, chance alone gives gaps of up to about 0.1. The plot's bins are finer, and
# noisier.

# %%
print(res.evaluate().round(3))
res.plot_calibration()
plt.show()

# %% [markdown]
# ## Compare with the rivals
#
# Those scores are on the training rows. To learn how a method does in a group that it has not seen,
# leave each out in turn. With four predictors FAIRM matches the log-loss of the pooled fit, `erm`,
# which may use seven. The differences among all but Algorithm 1 (`paper`) are too small for 944
# people to settle.

# %%
methods = ["fairm", "strict", "paper", "erm", "maximin", "cmi"]
shown = ["worst_log_loss", "worst_error_rate", "worst_bias", "worst_calibration"]
print(cross_validate(formula, data, "ages", family="binomial", methods=methods)[shown].round(3))

# %% [markdown]
# ## When FAIRM is the wrong tool
#
# FAIRM assumes that the useful predictors are distributed alike in all environments. Groups that
# are defined by something close to the response break this. Take party identification: every
# informative predictor differs between Democrats and Republicans.

# %%
data["party"] = pd.cut(data["PID"], [-1, 1, 4, 6], labels=["Democrat", "independent", "Republican"])
wrong = fairm(formula, data, env="party", family="binomial")
print(wrong.screening[["status", "reason"]].to_string(), end="\n\n")
print(wrong.diversity.verdict, end="\n\n")
methods = ["fairm", "strict", "erm"]
print(cross_validate(formula, data, "party", family="binomial", methods=methods)[shown].round(3))

# %% [markdown]
# The strict method is left with next to nothing, and predicts badly. The default sees this, takes
# the columns back, and says "infeasible": the result is a pooled Lasso, with no claim to
# invariance. Neither is calibrated for a party left out. If the groups are known when predicting,
# put the group in the model as a predictor instead.
