"""The debiased coefficients as a statsmodels results object."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary2 import Summary
from statsmodels.stats.contrast import WaldTestResults

from fairm_stats.formula.parse import linear_constraint
from fairm_stats.results.record import MAX_JOINT, Record
from fairm_stats.wording import listing


class Debiased(LikelihoodModelResults):
    """statsmodels' tests on labelled estimates, each on its own degrees of freedom.

    A test of several coefficients takes the fewest among them.
    """

    def __init__(self, record: Record, table: pd.DataFrame) -> None:
        covariance, layout = record.covariance_matrix, record.layout
        names = list(covariance.index)
        data = SimpleNamespace(cov_names=names, param_names=names, xnames=names)
        model = SimpleNamespace(endog_names=layout.response, exog_names=names, data=data)
        self._table, self._all = table.loc[names], table.index
        self._terms = pd.Series(
            ["Intercept"] * layout.intercept + [layout.term_names[t] for t in layout.terms],
            self._all,
        )
        super().__init__(model, self._table["debiased"].rename(None), covariance.copy())
        self.nobs, self.df_resid = record.nobs, self._table["df"].to_numpy()
        self.use_t = bool(np.isfinite(self.df_resid).any())

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._table["std_err"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return self._table["p_value"].rename(None)

    def _plain(self, df: Any) -> LikelihoodModelResults:
        """Return statsmodels' own results, which take arrays."""
        plain = LikelihoodModelResults(
            self.model, self.params.to_numpy(), self.normalized_cov_params.to_numpy()
        )
        plain.df_resid, plain.use_t = np.minimum(df, 1e15), bool(np.isfinite(df).any())
        return plain

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the confidence limits, in columns 0 and 1."""
        return pd.DataFrame(self._plain(self.df_resid).conf_int(alpha), self.params.index)

    def cov_params(self, r_matrix: Any = None, column: Any = None, **kwargs: Any) -> Any:
        """Return the covariance matrix, or that of some combinations or columns."""
        if r_matrix is None and column is None:
            return super().cov_params(**kwargs)
        return self._plain(np.inf).cov_params(r_matrix, column, **kwargs)

    def _test(self, name: str, hypotheses: Any, **options: Any) -> Any:
        """Read hypotheses on these coefficients, or on all of the fit's, and test them."""
        first = hypotheses[0] if isinstance(hypotheses, tuple) else hypotheses
        own = np.asarray(first).dtype.kind in "biuf" and np.shape(first)[-1] == len(self.params)
        names = self.params.index if own else self._all
        matrix, values = linear_constraint(hypotheses, list(names))
        known = names.isin(self.params.index)
        if lacking := list(names[~known & matrix.any(axis=0)]):
            raise ValueError(
                f"Cannot test {listing(lacking)}: it was dropped, has no estimate, or is unused "
                f"in a fit of over {MAX_JOINT} columns. See summary_frame(), and refit with keep= "
                "if need be."
            )
        matrix = matrix[:, known]
        df = self.df_resid[matrix.any(axis=0)].min(initial=np.inf)
        return getattr(self._plain(df), name)((matrix, values), **options)

    def t_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses one by one."""
        return self._test("t_test", r_matrix, **options)

    def wald_test(self, r_matrix: Any, **options: Any) -> Any:
        """Test linear hypotheses jointly."""
        return self._test("wald_test", r_matrix, **{"scalar": True} | options)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term is zero; the arguments are statsmodels'."""
        terms, identity = self._terms[self.params.index], np.eye(len(self.params))
        tests = [(term, identity[terms == term]) for term in terms.unique()]
        tests = [test for test in tests if len(test[1]) > skip_single]
        tests += [
            (part, identity[terms.str.contains(part, regex=False)]) for part in combine_terms or ()
        ]
        rows = {}
        for name, matrix in [*tests, *(extra_constraints or ())]:
            test = self.wald_test(matrix, use_f=self.use_t)
            df = (
                (test.df_num, test.df_denom if test.df_denom < 1e15 else np.inf)
                if self.use_t
                else (test.df_denom,)
            )
            rows[name] = [float(test.statistic), float(test.pvalue), *df]
        columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * self.use_t]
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
        summary = Summary()
        summary.add_title(f"Debiased Lasso: {self.model.endog_names}")
        summary.add_df(pd.DataFrame(columns).join(limits))
        return summary
