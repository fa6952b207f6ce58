"""Bell and McCaffrey's cluster-robust variance, CR2, and its degrees of freedom.

An estimate is ``z @ y``. With B an orthonormal basis of the fitted columns, cluster g has its
residuals multiplied by A_g = (I - B_g B_g')^(-1/2), which makes the variance unbiased if the rows
are in fact independent. See Pustejovsky and Tipton (2018), and R's clubSandwich. statsmodels has
only the uncorrected estimator, which with few clusters is far too small.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fairm_stats._typing import Floats, Ints
from fairm_stats.moments import clusters
from fairm_stats.moments.sums import group_rows

FEW_CLUSTERS = 100  # beyond this, degrees of freedom need not allow for the fitted columns
MOSTLY_SEEN = 0.05  # the share of an estimate's variance that may lie where no residual shows it
_FITTED_EXACTLY = 1e-7  # 1 less a leverage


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
    real = values > 1e-10
    return axes[:, real] / np.sqrt(values[real]) / scale[:, None]


class CR2:
    """The adjustment for one regression and one grouping of its rows."""

    def __init__(self, basis: Floats, cluster: Ints) -> None:
        self.basis, self.cluster, self.count = basis, cluster, int(cluster.max()) + 1
        self._batches = []
        for rows in _by_size(cluster):
            axes, singular_values, _ = np.linalg.svd(basis[rows], full_matrices=False)
            self._batches.append((rows, axes, 1 - singular_values**2))

    def adjusted(self, values: Floats) -> Floats:
        """Multiply each cluster's rows by A_g; directions that are fitted exactly go to 0."""
        result = values.copy()
        for rows, axes, spare in self._batches:
            stretch = np.where(spare > _FITTED_EXACTLY, spare, np.inf) ** -0.5
            along = axes.transpose(0, 2, 1) @ values[rows]
            result[rows] += axes @ ((stretch - 1)[:, :, None] * along)
        return result

    def unseen(self, z: Floats) -> Floats:
        """Return the components of each z along directions that one cluster fits exactly.

        A dummy for a cluster is one. No residual shows the noise there, so no sandwich counts it.
        """
        components = [z[:0]]
        for rows, axes, spare in self._batches:
            if (spare <= _FITTED_EXACTLY).any():
                along = axes.transpose(0, 2, 1) @ z[rows]
                components.append(along[spare <= _FITTED_EXACTLY])
        return np.vstack(components)

    def df(self, z: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom for the variance of each estimate."""
        a = self.adjusted(z)
        own = clusters.totals(a**2, self.cluster)
        if self.count > FEW_CLUSTERS:
            return np.maximum(_squared_over(own.sum(axis=0), (own**2).sum(axis=0)) - 1, 1)
        fitted = self._fitted(a).transpose(2, 0, 1)
        p = -fitted @ fitted.transpose(0, 2, 1)
        p[:, np.arange(self.count), np.arange(self.count)] += own.T
        return np.maximum(_squared_over(np.einsum("mgg->m", p), (p**2).sum(axis=(1, 2))), 1)

    def geometry(self, z: Floats) -> Geometry:
        """Return what the degrees of freedom of any contrasts of the estimates need."""
        a = self.adjusted(z)
        own = np.array([a[rows].T @ a[rows] for _, rows in group_rows(self.cluster)])
        return Geometry(own, self._fitted(a))

    def _fitted(self, a: Floats) -> Floats:
        return np.array([self.basis[rows].T @ a[rows] for _, rows in group_rows(self.cluster)])


def _squared_over(total: Floats, squares: Floats) -> Floats:
    return total**2 / np.where(squares > 0, squares, np.inf)


def _by_size(cluster: Ints) -> Iterator[Ints]:
    """Yield the rows of all clusters of one size, as a matrix with a row for each cluster."""
    sizes = np.bincount(cluster)
    order = np.argsort(cluster, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        yield order[starts[sizes == size, None] + np.arange(size)]
