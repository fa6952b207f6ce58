import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from fairm_stats import fairm
from fairm_stats.sklearn import FAIRMClassifier, FAIRMRegressor, InvariantSelector
from tests.helpers import clinics, sites

COLUMNS = ["a", "b", "c", "s"]
FORMULA = "y ~ a + b + c + s"


class AlternatingEnv:
    """Supplies the environments, which scikit-learn's checks cannot."""

    def fit(self, X, y, env=None, sample_weight=None):
        n = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X))
        return super().fit(X, y, np.arange(n) % 2, sample_weight)


class Regressor(AlternatingEnv, FAIRMRegressor):
    pass


class Classifier(AlternatingEnv, FAIRMClassifier):
    pass


class Selector(AlternatingEnv, InvariantSelector):
    pass


@pytest.fixture
def data():
    return clinics()


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [Regressor, Classifier, Selector])
def test_estimator_checks(kind):
    reason = "weights are relative, so a weight of 2 is less evidence than two rows"
    unlike = {"check_sample_weight_equivalence_on_dense_data": reason}
    results = check_estimator(kind(alpha=0.01), expected_failed_checks=unlike, on_fail=None)
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}
    assert sum(r["status"] == "passed" for r in results) > 40


def test_regressor_equals_fairm(data):
    data.index = data.index[::-1]
    model = clone(FAIRMRegressor("paper", c0=20, random_state=3))
    model.fit(data[COLUMNS], data.y, env=data.e)
    expected = fairm(FORMULA, data, "e", method="paper", c0=20, rng=3)
    assert_allclose([model.intercept_, *model.coef_], expected.params)
    assert_allclose(model.predict(data[COLUMNS]), expected.fittedvalues)
    assert model.results_.selected == expected.selected != []


def test_classifier_equals_fairm():
    data = clinics(binary=True)
    labels = data.y.map({0: "no", 1: "yes"})
    model = FAIRMClassifier().fit(data[COLUMNS], labels, env=data.e)
    expected = fairm(FORMULA, data, "e", family="binomial").fittedvalues
    assert_allclose(model.predict_proba(data[COLUMNS]), np.column_stack([1 - expected, expected]))
    assert_array_equal(model.predict(data[COLUMNS]), np.where(expected > 0.5, "yes", "no"))


@pytest.mark.parametrize("name", ["const", "Intercept", "y", "env"])
def test_a_column_of_ones_keeps_its_place(data, name):
    X = data[["a", "b"]].assign(**{name: 1.0})[[name, "a", "b"]]
    for form in (X, X.to_numpy()):
        model = FAIRMRegressor().fit(form, data.y, env=list(data.e))
        assert_allclose(model.coef_, [0, 2, -1], atol=0.15)


@pytest.mark.parametrize(
    ("env", "message"),
    [(None, "enable_metadata_routing"), ("c", "a label for each"), (["c"], "a label for each")],
)
def test_env_must_be_labels(data, env, message):
    with pytest.raises(ValueError, match=message):
        FAIRMRegressor().fit(data[COLUMNS].round(), data.y, env=env)


def test_grid_search_over_a_pipeline(data, routing):
    alphas = [0.01, 1.0]
    search = GridSearchCV(
        make_pipeline(StandardScaler(), FAIRMRegressor()),
        {"fairmregressor__alpha": alphas},
        cv=LeaveOneGroupOut(),
        scoring="neg_mean_squared_error",
    ).fit(data[COLUMNS], data.y, env=data.e, groups=data.e)
    for alpha, score in zip(alphas, search.cv_results_["mean_test_score"], strict=True):
        risks = [
            fairm(FORMULA, data[data.e != label], "e", alpha=alpha).evaluate(group).risk.item()
            for label, group in data.groupby("e")
        ]
        assert -score == pytest.approx(np.mean(risks))
    assert search.best_params_ == {"fairmregressor__alpha": 0.01}


def test_a_pipeline_without_routing(data):
    pipeline = make_pipeline(StandardScaler(), FAIRMRegressor())
    pipeline.fit(data[COLUMNS], data.y, fairmregressor__env=data.e)
    assert_allclose(pipeline.predict(data[COLUMNS]), fairm(FORMULA, data, "e").fittedvalues)


def test_the_selector_protects_gradient_boosting(routing):
    train, test = clinics(1500).query("e != 'west'"), clinics(seed=3).query("e == 'west'")
    booster = HistGradientBoostingRegressor(max_iter=40)
    pipeline = make_pipeline(InvariantSelector().set_output(transform="pandas"), clone(booster))
    pipeline.fit(train[COLUMNS], train.y, env=train.e)
    assert list(pipeline[-1].feature_names_in_) == ["a", "b", "c"]
    alone = booster.fit(train[COLUMNS], train.y)
    assert pipeline.score(test[COLUMNS], test.y) > 0.6 > alone.score(test[COLUMNS], test.y)


def test_weights_exposure_and_kept_columns_reach_the_fit():
    data = sites("poisson", follow_up=True).assign(k=lambda d: 1 + d.index % 3)
    X, expected = (
        data[["x", "z", "w"]],
        fairm("y ~ .", data, "e", family="poisson", exposure="t", weights="k", keep=["w"]),
    )
    for form, keep in ((X, ["w"]), (X.to_numpy(), [2])):
        model = FAIRMRegressor(family="poisson", keep=keep).fit(
            form, data.y, data.e, data.k, exposure=data.t
        )
        assert_allclose(model.predict(form, exposure=data.t), expected.fittedvalues)
