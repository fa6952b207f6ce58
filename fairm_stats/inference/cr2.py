"""Bell and McCaffrey's cluster-robust variance, CR2, and its degrees of freedom.

An estimate is ``z @ y``. With B an orthonormal basis of the fitted columns, cluster g has its
residuals multiplied by A_g = (I - B_g B_g')^(-1/2), which makes the variance unbiased if the rows
are in fact independent. See Pustejovsky and Tipton (2018), and R's clubSandwich. statsmodels has
only the uncorrected estimator, which with few clusters is far too small.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.moments import clusters
from fairm_stats.moments.sums import group_rows
from fairm_stats.numerics.ratio import ratio_or_zero

FEW_CLUSTERS = 100  # beyond this, degrees of freedom need not allow for the fitted columns
MAX_UNSEEN = 0.05  # the share of an estimate's variance that may lie where no residual shows it
_FITTED_EXACTLY = 1e-7  # 1 less a leverage
_NO_VARIANCE = 1e-10  # an eigenvalue of a correlation matrix that is rounding


@dataclass(frozen=True)
class Geometry:
    """How m estimates rest on G clusters. With a_g = A_g z_g, it holds a_g' a_g and B_g' a_g.

    Attributes
    ----------
    own, fitted : ndarray, shapes (G, m, m) and (G, k, m)
    """

    own: Floats
    fitted: Floats

    def hotelling_df(self, contrasts: Floats) -> float:
        """Return the df of the Wishart distribution that matches the variance of some contrasts.

        This is the eta of the approximate Hotelling test, HTZ; for one contrast, Satterthwaite's.
        With q contrasts whitened so that the P_gg sum to I, it is q (q + 1) over the sum, for all
        pairs of clusters, of tr(P_gh P_gh) + tr(P_gh)**2.
        """
        own = contrasts @ self.own @ contrasts.T
        fitted = self.fitted @ contrasts.T
        # p[g, h] is the covariance between the contributions of clusters g and h.
        p = -np.einsum("gks,hkt->ghst", fitted, fitted)
        p[np.arange(len(own)), np.arange(len(own))] += own
        whiten = inverse_root(np.einsum("ggst->st", p))
        p = whiten.T @ p @ whiten
        total = np.einsum("ghst,ghts->", p, p) + (np.einsum("ghss->gh", p) ** 2).sum()
        q = whiten.shape[1]
        return float(q * (q + 1) / total)


def inverse_root(covariance: Floats) -> Floats:
    """Return W such that ``W.T @ covariance @ W`` is the identity, with a column for each rank."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
    values, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    real = values > _NO_VARIANCE
    return axes[:, real] / np.sqrt(values[real]) / scale[:, None]


class _Batch(NamedTuple):
    """Clusters of one size: their rows, and the eigenvectors and eigenvalues of I - B_g B_g'.

    Eigenvectors that are orthogonal to B_g have the eigenvalue 1, and are left out.
    """

    rows: Ints
    axes: Floats
    eigenvalues: Floats

    def along_axes(self, values: Floats) -> Floats:
        return self.axes.transpose(0, 2, 1) @ values[self.rows]

    @property
    def fitted_exactly(self) -> Mask:
        return self.eigenvalues <= _FITTED_EXACTLY


class CR2:
    """The adjustment for one regression and one grouping of its rows."""

    def __init__(self, basis: Floats, cluster: Ints) -> None:
        self.basis = basis
        self.cluster = cluster
        self.count = int(cluster.max()) + 1
        self._batches = []
        for rows in _by_size(cluster):
            axes, singular_values, _ = np.linalg.svd(basis[rows], full_matrices=False)
            self._batches.append(_Batch(rows, axes, 1 - singular_values**2))

    def adjusted(self, values: Floats) -> Floats:
        """Multiply each cluster's rows by A_g; directions that are fitted exactly go to 0."""
        result = values.copy()
        for batch in self._batches:
            stretch = np.where(batch.fitted_exactly, np.inf, batch.eigenvalues) ** -0.5
            change = (stretch - 1)[:, :, None] * batch.along_axes(values)
            result[batch.rows] += batch.axes @ change
        return result

    def influence(self, z: Floats, residuals: Floats) -> Floats:
        """Return z_g' A_g r_g for each cluster g. The cross-products of these are CR2."""
        return clusters.totals(z * self.adjusted(residuals[:, None]), self.cluster)

    def unseen(self, z: Floats) -> Floats:
        """Return the components of each z along directions that one cluster fits exactly.

        A dummy for a cluster is one. No residual shows the noise there, so no sandwich counts it.
        """
        components = [z[:0]]
        for batch in self._batches:
            if batch.fitted_exactly.any():
                components.append(batch.along_axes(z)[batch.fitted_exactly])
        return np.vstack(components)

    def df(self, z: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for the variance of each estimate.

        They are tr(P)**2 / sum(P**2), where a_g = A_g z_g and P_gh = [g = h] a_g' a_g -
        a_g' B_g B_h' a_h. With many clusters, 1 df stands in for the second term.
        """
        a = self.adjusted(z)
        own = clusters.totals(a**2, self.cluster)
        if self.count > FEW_CLUSTERS:
            df = ratio_or_zero(own.sum(axis=0) ** 2, (own**2).sum(axis=0)) - 1
        else:
            fitted = self._fitted(a).transpose(2, 0, 1)
            p = -fitted @ fitted.transpose(0, 2, 1)
            p[:, np.arange(self.count), np.arange(self.count)] += own.T
            df = ratio_or_zero(np.einsum("mgg->m", p) ** 2, (p**2).sum(axis=(1, 2)))
        return np.maximum(df, 1)

    def geometry(self, z: Floats) -> Geometry:
        """Return what the degrees of freedom of any contrasts of the estimates need."""
        a = self.adjusted(z)
        own = np.array([a[rows].T @ a[rows] for _, rows in group_rows(self.cluster)])
        return Geometry(own, self._fitted(a))

    def _fitted(self, a: Floats) -> Floats:
        """Return B_g' a_g for each cluster."""
        return np.array([self.basis[rows].T @ a[rows] for _, rows in group_rows(self.cluster)])


def _by_size(cluster: Ints) -> Iterator[Ints]:
    """Yield the rows of all clusters of one size, as a matrix with a row for each cluster."""
    sizes = np.bincount(cluster)
    order = np.argsort(cluster, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        yield order[starts[sizes == size, None] + np.arange(size)]
