# %% [markdown]
# # Demographic groups as environments
#
# The 1996 American National Election Study, which statsmodels ships, asked 944 people whether they
# expected to vote for Clinton or for Dole. We want one model that serves every age group.
#
# `selfLR`, `ClinLR` and `DoleLR` are where a person places themselves and the two candidates, from
# 1 (liberal) to 7 (conservative). The other predictors are days a week of TV news, education,
# income, and the log population of the home town.
#
# ## What FAIRM promises
#
# It promises *calibration in every group*: among people given a probability of 70%, about 70% vote
# for Dole, at any age. It gets there by using only predictors that behave alike in all groups. The
# promise needs the paper's conditions, and covers only an invariant fit, so we ask for "strict".

# %%
import matplotlib.pyplot as plt
import pandas as pd
from statsmodels.datasets import anes96

from fairm_stats import erm, fairm

data = anes96.load_pandas().data
data["ages"] = pd.cut(data["age"], [0, 34, 49, 64, 120], labels=["<35", "35-49", "50-64", "65+"])
data["degree"] = (data["educ"] >= 6).map({True: "degree", False: "no degree"})
formula = "vote ~ selfLR + ClinLR + DoleLR + TVnews + educ + income + logpopul"

res = fairm(formula, data, env="ages", family="binomial", method="strict")
pooled = erm(formula, data, env="ages", family="binomial")
print(res.stability, res.selected)
print(res.screening.query("status == 'dropped'")["reason"].to_string())

# %% [markdown]
# ## Calibration by group, and by intersection
#
# `bias` is the observed share less the mean probability. `calibration` is the largest such gap in
# bins of the probability, less what chance would give. Any columns can define the groups to score.

# %%
fits = {"FAIRM": res, "pooled": pooled}
for groups in ("ages", ["ages", "degree"]):
    scores = {name: fit.evaluate(data, env=groups) for name, fit in fits.items()}
    table = {name: score[["n", "bias", "calibration"]] for name, score in scores.items()}
    print(pd.concat(table, axis=1).round(3), end="\n\n")

figure, axes = plt.subplots(1, 2, figsize=(12, 4.4), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    fit.plot_calibration(ax=ax)
    ax.set_title(name)
plt.show()

# %% [markdown]
# By age, FAIRM's four predictors are about as well calibrated as the pooled fit's seven: chance
# alone moves the bias of 100 people by about 0.03. In some intersections FAIRM is worse, as it
# dropped education. The promise is for the groups given as `env`; to have the screen consider
# intersections, fit with `env=["ages", "degree"]`.
#
# These scores are on the training rows. `validate` scores each group when it is left out.

# %%
shown = ["n", "calibration_intercept", "calibration_intercept_se", "calibration_slope", "auc"]
print(res.validate().scores[shown].round(2).to_string())

# %% [markdown]
# ## What it does not promise
#
# Calibration is neither equal decisions nor equal error rates. Call someone a Dole voter if their
# probability is over a half:

# %%
data["called"] = res.predict(data) > 0.5
rates = {
    "votes Dole": data.groupby("ages", observed=True)["vote"].mean(),
    "called Dole": data.groupby("ages", observed=True)["called"].mean(),
    "false positives": data.query("vote == 0").groupby("ages", observed=True)["called"].mean(),
    "true positives": data.query("vote == 1").groupby("ages", observed=True)["called"].mean(),
}
print(pd.DataFrame(rates).round(2))

# %% [markdown]
# The rates differ among ages. If they must be equal, that takes another method, and in general
# costs calibration. Nor does FAIRM mend outcomes that were recorded unfairly.
#
# ## When FAIRM is the wrong tool
#
# Groups that are defined by something close to the response share no useful invariant predictor.

# %%
data["party"] = pd.cut(data["PID"], [-1, 1, 4, 6], labels=["Democrat", "independent", "Republican"])
by_party = fairm(formula, data, env="party", family="binomial")
print(by_party.stability, by_party.diversity.verdict)
print(by_party.evaluate()[["n", "bias", "calibration"]].round(3))

# %% [markdown]
# The default then gives the pooled Lasso, says so, and is not calibrated by party. If the group is
# known when predicting, and may be used, put it in the model as a predictor.
