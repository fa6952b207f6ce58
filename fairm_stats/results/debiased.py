"""The debiased coefficients as a statsmodels results object."""

import copy
import html
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import Summary
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from fairm_stats._typing import Floats
from fairm_stats.exceptions import DataWarning, warn
from fairm_stats.formula.parse import linear_constraint
from fairm_stats.inference.debiasing import SINGLE_CLUSTERS
from fairm_stats.inference.freedom import Freedom
from fairm_stats.results.record import MAX_JOINT, Record
from fairm_stats.wording import listing

# What stands for infinite degrees of freedom. Before 1.17, SciPy's F is wrong at the first.
_NORMAL_DF = 1e15
_F_DF = 1e7


class _Escaped(Summary):
    """statsmodels' summary, which would write a column's name into HTML as it is."""

    def as_html(self) -> str:
        plain = copy.copy(self)
        plain.tables = [table.rename(index=html.escape) for table in self.tables]
        return Summary.as_html(plain)


class Debiased(LikelihoodModelResults):
    """statsmodels' tests on labelled estimates, each on its own degrees of freedom."""

    def __init__(self, record: Record, table: pd.DataFrame) -> None:
        covariance = record.covariance_matrix
        layout = record.layout
        names = list(covariance.index)
        data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
        model = SimpleNamespace(endog_names=layout.response, exog_names=names, data=data)
        self._table = table.loc[names]
        self._all = table.index
        terms = [layout.term_names[t] for t in layout.terms]
        self._terms = pd.Series(layout.after_intercept(terms), self._all)
        super().__init__(model, self._table["debiased"].rename(None), covariance.copy())
        self.nobs = record.nobs
        self.df_resid = self._table["df"].to_numpy()
        self._estimates = self.params.to_numpy(copy=True)
        self._covariance = covariance.to_numpy()
        self._freedom = _freedom_of(record, self.df_resid)
        self.use_t = bool(np.isfinite(self.df_resid).any())

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._table["std_err"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return self._table["p_value"].rename(None)

    def _plain(self, df: Any, most: float = _NORMAL_DF) -> LikelihoodModelResults:
        """Return statsmodels' own results, which take arrays."""
        plain = LikelihoodModelResults(self.model, self._estimates, self._covariance)
        plain.df_resid = np.minimum(df, most)
        plain.use_t = not np.isinf(df).all()
        return plain

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the confidence limits, in columns 0 and 1."""
        return pd.DataFrame(self._plain(self.df_resid).conf_int(alpha), self._table.index)

    def cov_params(self, r_matrix: Any = None, column: Any = None, **kwargs: Any) -> Any:
        """Return the covariance matrix, or that of some combinations or columns."""
        if r_matrix is None and column is None:
            return super().cov_params(**kwargs).copy()
        if isinstance(r_matrix, pd.Series | pd.DataFrame):
            r_matrix = self._read(r_matrix)[0].reshape(*r_matrix.shape[:-1], -1)
        if isinstance(kwargs.get("other"), pd.Series | pd.DataFrame):
            other = kwargs["other"]
            kwargs["other"] = self._read(other)[0].reshape(*other.shape[:-1], -1)
        return self._plain(np.inf).cov_params(r_matrix, column, **kwargs)

    def _read(self, hypotheses: Any) -> tuple[Floats, Floats]:
        """Return R and q of ``R @ params = q``, from hypotheses on these or all coefficients."""
        is_pair = isinstance(hypotheses, tuple) and len(hypotheses) == 2
        first = _by_label(hypotheses[0] if is_pair else hypotheses, self._all)
        own = np.asarray(first).dtype.kind in "biuf" and np.shape(first)[-1] == len(self._table)
        names = self._table.index if own else self._all
        matrix, values = linear_constraint(
            (first, hypotheses[1]) if is_pair else first, list(names)
        )
        known = names.isin(self._table.index)
        if lacking := list(names[~known & matrix.any(axis=0)]):
            raise ValueError(
                f"Cannot test {listing(lacking)}: it was dropped, has no estimate, or is unused "
                f"in a fit of over {MAX_JOINT} columns. See summary_frame(), and refit with keep= "
                "if need be."
            )
        return matrix[:, known], values

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses one by one, each on its own degrees of freedom."""
        matrix, values = self._read(r_matrix)
        df = np.array([self._freedom.of(row[None], self._covariance) for row in matrix])
        found = self._plain(df.squeeze()).t_test((matrix, values), **options)
        unknown = np.array([self._freedom.on_single_clusters(row[None]) for row in matrix])
        if unknown.any():
            warn(f"No test of a hypothesis: {SINGLE_CLUSTERS}.", DataWarning)
            for name in ("sd", "tvalue", "statistic", "pvalue"):
                numbers = getattr(found, name)
                setattr(found, name, np.where(unknown.reshape(np.shape(numbers)), np.nan, numbers))
        return found

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses jointly, by Hotelling's approximation if the df are finite.

        With q hypotheses and a covariance matrix on eta df, Wald's statistic times
        (eta - q + 1) / (eta q) is taken as F on q and eta - q + 1.
        """
        as_given = self._read(r_matrix)
        hypotheses = _independent(*as_given, self.bse.to_numpy())
        matrix = hypotheses[0]
        q = len(hypotheses[0])
        options = {"scalar": True} | {k: v for k, v in options.items() if v is not None}
        eta = self._freedom.of(matrix, self._covariance)
        if {"cov_p", "invcov"} & set(options):
            return self._plain(eta or np.inf, _F_DF).wald_test(as_given, **options)
        if self._freedom.on_single_clusters(matrix):
            return _no_test(q, f"No joint test: {SINGLE_CLUSTERS}.")
        if eta - q + 1 <= 0:
            return _no_test(
                q,
                f"There are too few clusters or environments to test {q} hypotheses jointly, so "
                "the p-value is NaN. Test fewer at a time.",
            )
        if np.isinf(eta) or options.get("use_f") is False:
            return self._plain(eta, _F_DF).wald_test(hypotheses, **options)
        covariance = self._covariance * eta / (eta - q + 1)
        return self._plain(eta - q + 1, _F_DF).wald_test(hypotheses, cov_p=covariance, **options)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse, since statsmodels' version needs patsy's description of the design."""
        raise NotImplementedError(
            "t_test_pairwise is not offered. Write out the pairs, as in "
            "t_test('g[T.b] = 0, g[T.c] = g[T.b]'), and adjust with statsmodels' multipletests."
        )

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse, since these coefficients are for tests."""
        raise NotImplementedError(
            "The debiased coefficients are for tests. Use the fit's predict()."
        )

    @property
    def llf(self) -> float:
        """Refuse, since these coefficients maximise no likelihood."""
        raise AttributeError("The debiased coefficients have no likelihood. Use the fit's llf.")

    def remove_data(self) -> None:
        """Do nothing, since these results hold no rows."""

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term is zero; the arguments are statsmodels'."""
        terms = self._terms[self.params.index]
        identity = np.eye(len(self.params))
        tests = [(term, identity[terms == term]) for term in terms.unique()]
        tests = [test for test in tests if len(test[1]) > skip_single]
        tests += [
            (part, identity[terms.str.contains(part, regex=False)]) for part in combine_terms or ()
        ]
        rows = {}
        for name, matrix in [*tests, *(extra_constraints or ())]:
            test = self.wald_test(matrix, use_f=self.use_t)
            df = [test.df_num if test.distribution == "F" else test.df_denom]
            if self.use_t:
                df.append(np.inf if test.df_denom == _F_DF else test.df_denom)
            rows[name] = [float(test.statistic), float(test.pvalue), *df]
        columns = ["statistic", "pvalue", "df_constraint"]
        if self.use_t:
            columns.append("df_denom")
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return statsmodels' table of the coefficients."""
        columns = {
            "Coef.": self.params,
            "Std.Err.": self.bse,
            "t": self.tvalues,
            "P>|t|": self.pvalues,
        }
        limits = self.conf_int(alpha).set_axis([f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        summary = _Escaped()
        summary.add_title(f"Debiased Lasso: {self.model.endog_names}")
        summary.add_df(pd.DataFrame(columns).join(limits))
        return summary


def _independent(matrix: Floats, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Rewrite ``matrix @ b = values`` with rows that are orthonormal in units of the `errors`.

    Otherwise a coefficient in small units is lost as rounding beside the others.
    """
    errors = np.where(errors > 0, errors, 1)
    lengths = np.linalg.norm(matrix * errors, axis=1, keepdims=True)
    left, singular_values, right = np.linalg.svd(matrix * errors / lengths, full_matrices=False)
    real = singular_values > 1e-12
    values = left[:, real].T @ (values / lengths) / singular_values[real, None]
    return right[real] / errors, values


def _no_test(q: int, reason: str) -> ContrastResults:
    warn(reason, DataWarning)
    return ContrastResults(F=np.nan, df_denom=np.nan, df_num=q)


def _by_label(matrix: Any, names: pd.Index) -> Any:
    """Put a Series, or the columns of a DataFrame, in the order of `names`, if it has labels."""
    if not isinstance(matrix, pd.Series | pd.DataFrame):
        return matrix
    table = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if pd.api.types.is_integer_dtype(table.columns):
        return table.to_numpy(float)
    if unknown := [label for label in table.columns if label not in names]:
        raise ValueError(f"The hypotheses name {listing(unknown)}. The names are {listing(names)}.")
    return table.reindex(columns=names).astype(float).fillna(0).to_numpy()


def _freedom_of(record: Record, df: Floats) -> Freedom:
    """Return what the tests rest on. A file of format 2 holds each coefficient's df alone."""
    if record.holds("degrees_of_freedom"):
        return record.degrees_of_freedom
    return Freedom(df, np.full(len(df), np.inf), np.zeros((0, len(df))))
