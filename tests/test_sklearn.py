import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from fairm_stats import fairm
from fairm_stats.sklearn import FAIRMClassifier, FAIRMRegressor, InvariantSelector
from tests.helpers import clinics, hospitals, punctured, sites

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


@pytest.mark.parametrize("role", ["exposure", "offset"])
def test_a_search_scores_counts_with_their_time_at_risk(role, routing):
    data, alphas = sites("poisson", k=3, follow_up=True), [5.0, 0.01]
    given = {role: data.t if role == "exposure" else np.log(data.t)}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), FAIRMRegressor(family="poisson")),
        {"fairmregressor__alpha": alphas},
        cv=LeaveOneGroupOut(),
        error_score="raise",
    ).fit(data[["x", "z"]], data.y, env=data.e, groups=data.e, **given)
    for alpha, score in zip(alphas, search.cv_results_["mean_test_score"], strict=True):
        options = {"family": "poisson", "exposure": "t", "alpha": alpha}
        expected = [
            r2_score(rows.y, fairm("y ~ x + z", data[data.e != e], "e", **options).predict(rows))
            for e, rows in data.groupby("e")
        ]
        assert score == pytest.approx(np.mean(expected))
    assert search.best_params_ == {"fairmregressor__alpha": 0.01}
    with pytest.raises(ValueError, match=f"pass {role}= .*enable_metadata_routing"):
        search.score(data[["x", "z"]], data.y)


def test_the_classifier_scores_with_its_offset_and_weights():
    data = clinics(binary=True).assign(k=lambda d: 1 + d.index % 4)
    model = FAIRMClassifier().fit(data[["b"]], data.y, env=data.e, offset=3 * data.a)
    right = (model.intercept_ + model.coef_[0] * data.b.to_numpy() + 3 * data.a > 0) == data.y
    score = model.score(data[["b"]], data.y, data.k, offset=3 * data.a)
    assert score == pytest.approx(np.average(right, weights=data.k))


@pytest.mark.parametrize("most", [1, np.inf])
def test_the_selector_takes_a_response_with_an_exposure_as_counts(most):
    data = sites("poisson", follow_up=True).assign(y=lambda d: d.y.clip(upper=most))
    selector = InvariantSelector().fit(data[["x", "z", "w"]], data.y, data.e, exposure=data.t)
    expected = fairm("y ~ .", data, "e", family="poisson", exposure="t")
    assert_allclose(selector.results_.params, expected.params)
    assert list(selector.get_feature_names_out()) == expected.invariant_set


@pytest.mark.parametrize("keep", [[False, False, True], np.arange(3) == 2, [2], "x1", ["x1"]])
def test_keep_names_the_same_column_in_every_form(data, keep):
    X = data[["a"]].assign(const=1.0, x1=data.b)[["a", "const", "x1"]]
    model = FAIRMRegressor(keep=keep, alpha=50).fit(X, data.y, env=data.e)
    assert list(model.coef_ != 0) == [False, False, True]


def test_a_mask_must_cover_the_columns(data):
    with pytest.raises(ValueError, match="each of the 4 columns"):
        FAIRMRegressor(keep=[True, False]).fit(data[COLUMNS], data.y, env=data.e)


@pytest.mark.parametrize("kind", [FAIRMRegressor, FAIRMClassifier])
def test_changing_the_coefficients_leaves_the_model_alone(kind):
    data = clinics(binary=True)
    model = kind().fit(data[COLUMNS], data.y, env=data.e)
    before = model.predict(data[COLUMNS])
    model.coef_[...] = 0
    np.atleast_1d(model.intercept_)[...] = 9
    assert_array_equal(model.predict(data[COLUMNS]), before)


@pytest.mark.parametrize("kind", [FAIRMRegressor, FAIRMClassifier])
def test_the_estimators_fill_gaps_if_asked(kind):
    binary = kind is FAIRMClassifier
    data = punctured(clinics(binary=binary), 0.1)
    with pytest.raises(ValueError, match="missing='impute'"):
        kind().fit(data[COLUMNS], data.y, env=data.e)
    model = clone(kind(missing="impute")).fit(data[COLUMNS], data.y, env=data.e)
    family = "binomial" if binary else "gaussian"
    expected = fairm(FORMULA, data, "e", family=family, missing="impute").fittedvalues
    found = model.predict_proba(data[COLUMNS])[:, 1] if binary else model.predict(data[COLUMNS])
    assert_allclose(found, expected)


def for_boosting():
    """Return gaps, categories and text. s and its grade are proxies, and so is a gap in d."""
    data, rng = hospitals(), np.random.default_rng(0)
    n, habit = len(data), np.linspace(-1, 3, 6)[data.e]
    return data.assign(
        a=data.a.mask(data.e == 2),
        d=data.d.where(habit * data.y + rng.logistic(size=n) > 0),
        s=pd.cut(data.s, [-99, -1, 0, 1, 99], labels=[*"klmn"]),
        town=[f"town {i}" for i in rng.integers(300, size=n)],
        visit=[f"visit {i}" for i in range(n)],
        ward=pd.Categorical(rng.choice(["w", "u", None], n), categories=["w", "v", "u"]),
        count=pd.array(rng.choice([1, 2, None], n), dtype="Int64"),
    ).set_axis(np.arange(n) // 2)


def test_the_selector_drops_whole_columns_and_leaves_the_others_untouched():
    data = for_boosting()
    X = data.drop(columns=["y", "e"])
    selector = InvariantSelector().fit(X, data.y, env=data.e)
    pd.testing.assert_frame_equal(selector.transform(X), X.drop(columns=["d", "s"]))
    assert list(selector.get_feature_names_out()) == list(X.columns.drop(["d", "s"]))
    assert InvariantSelector(keep=["d"]).fit(X, data.y, env=data.e).get_support()[3]
    assert not InvariantSelector(proxies=["visit"]).fit(X, data.y, env=data.e).get_support()[6]
    as_objects = InvariantSelector().fit(X.to_numpy(na_value=None), data.y, env=data.e)
    assert_array_equal(as_objects.get_support(), selector.get_support())


def test_the_selector_keeps_a_column_that_is_only_missing_more_often_at_some_sites():
    data = sites(k=4).join(pd.DataFrame(np.random.default_rng(1).normal(size=(800, 30))))
    X = data.drop(columns=["y", "e"]).rename(columns=str).assign(w=data.w.mask(data.e == 2))
    selector = InvariantSelector().fit(X, data.y, env=data.e)
    assert selector.results_.screening.loc["is.na(w)", "status"] == "dropped"
    assert_array_equal(selector.transform(X), X)


def test_categories_and_gaps_reach_a_boosted_model(routing):
    data = for_boosting()
    X = data[["a", "b", "c", "s", "ward"]]
    pipeline = make_pipeline(InvariantSelector(), HistGradientBoostingRegressor(max_iter=5))
    pipeline.fit(X, data.y, env=data.e)
    assert list(pipeline[-1].is_categorical_) == [False, False, False, True]


@pytest.mark.parametrize(
    "form",
    [
        lambda s: pd.qcut(s, 30),
        lambda s: pd.qcut(s, 30, labels=False).astype("category"),
        lambda s: s.astype(object).mask(s.index < 9, "?"),
    ],
)
def test_the_selector_finds_a_proxy_whose_many_levels_have_an_order(form):
    data = hospitals()
    X = data[[*"abcs"]].assign(s=form(data.s))
    assert list(InvariantSelector().fit(X, data.y, env=data.e).get_feature_names_out()) == [*"abc"]


def test_categories_that_are_numbers_come_out_as_an_array_like_other_numbers(data):
    X = data[["a"]].assign(k=pd.Categorical(data.index // 3 % 3))
    assert isinstance(InvariantSelector().fit_transform(X, data.y, env=data.e), np.ndarray)


def test_only_a_regressor_of_counts_asks_for_a_positive_target():
    tags = [FAIRMRegressor(family=name).__sklearn_tags__() for name in ("poisson", "gaussian")]
    assert [each.target_tags.positive_only for each in tags] == [True, False]
