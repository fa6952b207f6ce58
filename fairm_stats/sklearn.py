"""scikit-learn estimators over the same code as `fairm`.

Each takes the environments as ``fit(X, y, env=...)``. Under metadata routing it asks for them, and
for any offset or exposure.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from fairm_stats._typing import Floats, Mask
from fairm_stats.frames.matching import OFFSET_ROLES
from fairm_stats.frames.mixed import for_screening
from fairm_stats.frames.table import as_frame
from fairm_stats.lasso.families import FAMILIES
from fairm_stats.model import FAIRM
from fairm_stats.moments.folds import N_FOLDS
from fairm_stats.options import Seed, family_name, one_of
from fairm_stats.results.base import record_of

__all__ = ["FAIRMClassifier", "FAIRMRegressor", "InvariantSelector"]


def _checked_weights(sample_weight: Any, y: Any, family: Any) -> Floats:
    """Read the weights, with the errors that scikit-learn's checks expect."""
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape != (len(y),):
        raise ValueError(f"sample_weight must hold a number for each of the {len(y):,} rows.")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row.")
    if FAMILIES[family_name(family)].is_binary and len(np.unique(y[weights != 0])) < 2:
        raise ValueError("sample_weight leaves rows of one class only.")
    return weights


class _Base(BaseEstimator):
    __metadata_request__fit: ClassVar = {"env": True, "offset": True, "exposure": True}

    def __init__(
        self,
        method: str = "auto",
        *,
        keep: Any = None,
        proxies: Any = None,
        shift: float | None = None,
        sig_level: float | None = None,
        c0: float | None = None,
        rho_m: float | None = None,
        rho_d: float | None = None,
        split: float | None = None,
        alpha: float | str = "cv",
        random_state: Seed | np.random.RandomState = 0,
        missing: str = "raise",
    ) -> None:
        self.method = method
        self.keep = keep
        self.proxies = proxies
        self.shift = shift
        self.sig_level = sig_level
        self.c0 = c0
        self.rho_m = rho_m
        self.rho_d = rho_d
        self.split = split
        self.alpha = alpha
        self.random_state = random_state
        self.missing = missing

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        env: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        cluster: Any = None,
    ) -> Any:
        """Screen the columns and fit.

        Parameters
        ----------
        X : array of shape (n, p)
            The predictors. They are numbers, unless the estimator is a selector.
        y : array of shape (n,)
            The response.
        env : array of shape (n,)
            The environment of each row. Required.
        sample_weight, offset, exposure, cluster : array of shape (n,), optional
            As `weights` and the others in `fairm_stats.fairm`.

        Returns
        -------
        self
            Fitted.
        """
        one_of("missing", self.missing, ("raise", "impute"))
        X, y = self._validated(X, y, ensure_min_samples=N_FOLDS)
        if env is None:
            raise ValueError(
                "env is required: call fit(X, y, env=...). In a Pipeline or a search, first call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        if np.shape(env)[:1] != (len(X),):
            raise ValueError(f"env must hold a label for each of the {len(X):,} rows of X.")
        y, family = self._read_response(y, exposure is not None)
        if sample_weight is not None:
            sample_weight = _checked_weights(sample_weight, y, family)
        names = list(getattr(self, "feature_names_in_", ["const"]))
        if {"const", "intercept"} & {name.lower() for name in names}:  # or taken as the intercept
            names = [f"x{j}" for j in range(X.shape[1])]
        env = env.reset_index(drop=True) if isinstance(env, pd.Series | pd.DataFrame) else env
        options = self.get_params()
        options.pop("family", None)
        missing = options.pop("missing")
        options["keep"] = self._terms(self.keep, names)
        options["proxies"] = self._terms(self.proxies, names)
        given = {
            "weights": sample_weight,
            "offset": offset,
            "exposure": exposure,
            "cluster": cluster,
        }
        roles = {name: np.asarray(values) for name, values in given.items() if values is not None}
        rng = options.pop("random_state")
        if isinstance(rng, np.random.RandomState):
            rng = rng.randint(2**31 - 1)
        model = FAIRM(y, self._exog(X, names), env, family=family, missing=missing, **roles)
        self.results_ = model.fit(**options, rng=rng)
        return self

    def _validated(self, *arrays: Any, **checks: Any) -> Any:
        """Check X, and any y, as scikit-learn does."""
        finite = "allow-nan" if self.missing == "impute" else True
        try:
            return validate_data(self, *arrays, ensure_all_finite=finite, **checks)
        except ValueError as error:
            if "X contains NaN" not in str(error):
                raise
            raise ValueError(
                "Input X contains NaN. Fill them in, or set missing='impute'."
            ) from None

    def _exog(self, X: Any, names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(X, columns=names)

    def _terms(self, columns: Any, names: list[str]) -> Any:
        """Give the `names` of some columns, which come by name, by position or as a mask."""
        if isinstance(columns, str):
            columns = [columns]
        if not np.iterable(columns):
            return columns
        columns = list(columns)
        if columns and all(isinstance(column, bool | np.bool_) for column in columns):
            if len(columns) != len(names):
                raise ValueError(
                    f"A mask for keep or proxies needs a value for each of the {len(names):,} "
                    f"columns of X, but has {len(columns):,}."
                )
            return [name for name, marked in zip(names, columns, strict=True) if marked]
        known = dict(zip(getattr(self, "feature_names_in_", ()), names, strict=False)) | dict(
            enumerate(names)
        )
        return [known.get(column, column) for column in columns]

    def _read_response(self, y: Any, has_exposure: bool) -> tuple[Any, Any]:
        raise NotImplementedError

    def _predict(self, X: Any, which: str, offset: Any = None, exposure: Any = None) -> Floats:
        check_is_fitted(self, "results_")
        X = self._validated(X, reset=False)
        trained = [role for role in OFFSET_ROLES if role in record_of(self.results_).encoder.roles]
        if trained and offset is None and exposure is None:
            source = " and ".join(f"{role}=" for role in trained)
            raise ValueError(
                f"The model was fitted with {source}, so pass {source} for these rows too. In a "
                "search, first call sklearn.set_config(enable_metadata_routing=True), and leave "
                "scoring=None, since scikit-learn's scorers pass nothing on to predict."
            )
        offset, exposure = (
            None if values is None else np.asarray(values) for values in (offset, exposure)
        )
        return self.results_.predict(X, which=which, offset=offset, exposure=exposure).to_numpy(
            copy=True
        )


class FAIRMRegressor(RegressorMixin, _Base):
    """Linear or, for counts, log-linear FAIRM.

    Parameters
    ----------
    method, keep, proxies, shift, sig_level, c0, rho_m, rho_d, split, alpha
        As in `fairm_stats.fairm`. `keep` and `proxies` hold names or positions of columns,
        or are masks.
    random_state : int or Generator, default 0
        Its `rng`.
    family : {"gaussian", "poisson"}, default "gaussian"
        The kind of response.
    missing : {"raise", "impute"}, default "raise"
        Whether NaN in `X` is an error, or is filled from the rest of its row.

    Attributes
    ----------
    results_ : FAIRMResults
        The full results, with ``summary()``.
    """

    __metadata_request__predict: ClassVar = {"offset": True, "exposure": True}
    __metadata_request__score: ClassVar = {"offset": True, "exposure": True}

    def __init__(
        self,
        method: str = "auto",
        *,
        keep: Any = None,
        proxies: Any = None,
        shift: float | None = None,
        sig_level: float | None = None,
        c0: float | None = None,
        rho_m: float | None = None,
        rho_d: float | None = None,
        split: float | None = None,
        alpha: float | str = "cv",
        random_state: Seed | np.random.RandomState = 0,
        family: Any = "gaussian",
        missing: str = "raise",
    ) -> None:
        super().__init__(
            method,
            keep=keep,
            proxies=proxies,
            shift=shift,
            sig_level=sig_level,
            c0=c0,
            rho_m=rho_m,
            rho_d=rho_d,
            split=split,
            alpha=alpha,
            random_state=random_state,
            missing=missing,
        )
        self.family = family

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        with suppress(ValueError, TypeError):  # `fit` reports a family that is none
            tags.target_tags.positive_only = FAMILIES[family_name(self.family)].is_multiplicative
        return tags

    def _read_response(self, y: Any, has_exposure: bool) -> tuple[Any, Any]:
        return y.astype(float), self.family

    @property
    def coef_(self) -> Floats:
        """The slopes, of shape (p,)."""
        return self.results_.params.to_numpy(copy=True)[1:]

    @property
    def intercept_(self) -> float:
        """The intercept."""
        return float(self.results_.params.iloc[0])

    def predict(self, X: Any, *, offset: Any = None, exposure: Any = None) -> Floats:
        """Predict the response for `X`, with any offset or exposure that the fit had."""
        return self._predict(X, "mean", offset, exposure)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> float:
        """Return the R-squared of the predictions, in every family.

        Parameters
        ----------
        X, y, sample_weight, offset, exposure
            As in `fit`, for the rows to score.
        """
        predicted = self.predict(X, offset=offset, exposure=exposure)
        return float(r2_score(y, predicted, sample_weight=sample_weight))


class FAIRMClassifier(ClassifierMixin, _Base):
    """Logistic FAIRM for two classes.

    Parameters
    ----------
    method, keep, proxies, shift, sig_level, c0, rho_m, rho_d, split, alpha, random_state, missing
        As in `FAIRMRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels; the second is the event.
    results_ : FAIRMResults
        The full results, with ``summary()``.
    """

    __metadata_request__decision_function: ClassVar = {"offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__predict_proba: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _read_response(self, y: Any, has_exposure: bool) -> tuple[Any, str]:
        kind = type_of_target(y, input_name="y", raise_unknown=True)
        if kind != "binary":
            raise ValueError(f"Only binary classification is supported, but y is {kind}.")
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError("y has one class. A classifier needs two.")
        return y, "binomial"

    @property
    def coef_(self) -> Floats:
        """The slopes in log-odds, of shape (1, p)."""
        return self.results_.params.to_numpy(copy=True)[None, 1:]

    @property
    def intercept_(self) -> Floats:
        """The intercept, of shape (1,)."""
        return self.results_.params.to_numpy(copy=True)[:1]

    def decision_function(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the log-odds of the event for the rows of `X`."""
        return self._predict(X, "linear", offset)

    def predict_proba(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the probability of each of `classes_` for the rows of `X`."""
        return expit(np.outer(self._predict(X, "linear", offset), [-1, 1]))

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Return the likelier class for the rows of `X`."""
        is_event = self._predict(X, "linear", offset) > 0
        return self.classes_[is_event.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Return the share of rows whose class is predicted rightly.

        Parameters
        ----------
        X, y, sample_weight, offset
            As in `fit`, for the rows to score.
        """
        return float(accuracy_score(y, self.predict(X, offset=offset), sample_weight=sample_weight))


class InvariantSelector(SelectorMixin, _Base):
    """Keep FAIRM's invariant set of columns, for any learner to use.

    `X` may hold NaN, categories and text. Each column is dropped whole, or passed on as it is. One
    with gaps is also dropped if its being missing is a proxy, since a tree could read that.

    The screen compares first and second moments only. With an `exposure`, the response is taken as
    counts. Otherwise one with two values is treated as binomial, and any other as Gaussian.

    Parameters
    ----------
    method, keep, proxies, shift, sig_level, c0, rho_m, rho_d, split, alpha, random_state
        As in `FAIRMRegressor`.
    missing : {"impute", "raise"}, default "impute"
        Whether the fit behind the choice fills NaN, or refuses it.

    Attributes
    ----------
    results_ : FAIRMResults
        The linear fit behind the choice, with ``summary()``.
    """

    def __init__(
        self,
        method: str = "auto",
        *,
        keep: Any = None,
        proxies: Any = None,
        shift: float | None = None,
        sig_level: float | None = None,
        c0: float | None = None,
        rho_m: float | None = None,
        rho_d: float | None = None,
        split: float | None = None,
        alpha: float | str = "cv",
        random_state: Seed | np.random.RandomState = 0,
        missing: str = "impute",
    ) -> None:
        super().__init__(
            method,
            keep=keep,
            proxies=proxies,
            shift=shift,
            sig_level=sig_level,
            c0=c0,
            rho_m=rho_m,
            rho_d=rho_d,
            split=split,
            alpha=alpha,
            random_state=random_state,
            missing=missing,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = True
        tags.input_tags.string = True
        return tags

    def _validated(self, *arrays: Any, **checks: Any) -> Any:
        X, y = arrays
        if all(map(is_numeric_dtype, _column_types(X))):
            return super()._validated(X, y, dtype=None, **checks)
        y = validate_data(self, y=y)
        return as_frame(validate_data(self, X, skip_check_array=True)), y

    def _exog(self, X: Any, names: list[str]) -> pd.DataFrame:
        frame, self._owners = for_screening(pd.DataFrame(X).set_axis(names, axis=1))
        self._kept = np.isin(names, self._terms(self.keep, names))
        self._named = np.isin(names, self._terms(self.proxies, names))
        return frame

    def _read_response(self, y: Any, has_exposure: bool) -> tuple[Any, str]:
        if has_exposure:
            return y.astype(float), "poisson"
        return y, "binomial" if len(np.unique(y)) == 2 else "gaussian"

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self, "results_")
        terms = np.array(record_of(self.results_).layout.terms)
        owner = self._owners.columns[terms]
        screening = self.results_.screening
        status = screening["status"]
        # That a column is missing more often at some sites says nothing against its values.
        of_gaps = terms >= self.n_features_in_
        is_proxy = screening["term"].isin(self.results_.proxies.index)
        varying_link = is_proxy | screening["test"].str.endswith("link")

        def any_of(columns: Any) -> Mask:
            return np.isin(np.arange(self.n_features_in_), owner[columns])

        useful = any_of(status.isin(["invariant", "re-admitted"])) | self._owners.lumped
        dropped = any_of((status == "dropped") & (~of_gaps | varying_link))
        return self._kept | any_of(status == "kept") | (useful & ~dropped & ~self._named)

    def transform(self, X: Any) -> Any:
        """Return the columns that are kept. A frame with text or named categories stays a frame."""
        if all(is_numeric_dtype(getattr(kind, "categories", kind)) for kind in _column_types(X)):
            return super().transform(X)
        kept = self.get_support(indices=True)
        validate_data(self, X, reset=False, skip_check_array=True)
        return X.iloc[:, kept] if isinstance(X, pd.DataFrame) else X[:, kept.tolist()]


def _column_types(X: Any) -> list[Any]:
    """List those of a frame; an array has none of its own."""
    return list(as_frame(X[:0]).dtypes) if hasattr(X, "columns") else []
