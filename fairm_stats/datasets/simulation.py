"""The two simulations of the paper's Section 5.1, with exact risks."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fairm_stats._typing import Floats, Ints
from fairm_stats.datasets._checks import align_by_name, check_count

_N_CAUSES = 10
_N_SPURIOUS = 5
_N_TEST_ENVS = 3
_CORRELATION = {1: 0.0, 2: 0.7}
_DELTA = {1: 0.6, 2: 0.4}


@dataclass(frozen=True, eq=False)
class _Population:
    """The distribution of (x, y) in every environment; the causes are the first columns."""

    names: pd.Index
    correlation: float
    beta: Floats  # (p,)
    spurious: Ints  # positions of the spurious columns
    gamma: Floats  # (environments, spurious columns)
    intercepts: Floats  # (environments,)
    scales: Floats  # (environments, causes)

    @property
    def envs(self) -> pd.Index:
        return pd.RangeIndex(1, len(self.intercepts) + 1, name="e")

    def draw(self, n_envs: int, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw `n` rows from each of the first `n_envs` environments."""
        env = np.repeat(np.arange(n_envs), n)
        # One array, a row per column, changed in place and then adopted by the frame.
        x = rng.standard_normal((len(self.names), env.size))
        if self.correlation:
            x *= np.sqrt(1 - self.correlation)
            x += np.sqrt(self.correlation) * rng.standard_normal(env.size)
        x[:_N_CAUSES] *= self.scales[env].T
        noise = rng.standard_normal(env.size)
        y = self.intercepts[env] + self.beta[:_N_CAUSES] @ x[:_N_CAUSES] + noise
        x[self.spurious] += self.gamma[env].T * y
        frame = pd.DataFrame(x.T, columns=self.names, copy=False)
        frame.insert(0, "e", env + 1)
        frame.insert(0, "y", y)
        return frame

    def residual_moments(self, intercept: float, slopes: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of y - intercept - x'slopes in each environment."""
        # The spurious columns give back part of y: the residual is
        # share * y - intercept - (scaled z)'slopes, which is linear in z and the noise.
        share = 1 - self.gamma @ slopes[self.spurious]
        loadings = np.outer(share, self.beta) - slopes
        loadings[:, :_N_CAUSES] *= self.scales
        own = (1 - self.correlation) * (loadings**2).sum(axis=1)
        common = self.correlation * loadings.sum(axis=1) ** 2
        return share * self.intercepts - intercept, share**2 + own + common


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Training data from :func:`simulate`, and the truth behind it.

    Environments 1 to K are for training; K + 1 to K + 3 are the unseen test environments.

    Attributes
    ----------
    data : DataFrame
        The training rows, with columns ``y``, ``e`` and ``x1`` to ``xp``.
    """

    data: pd.DataFrame
    _population: _Population = field(kw_only=True)
    _seed: int = field(kw_only=True)

    @property
    def beta(self) -> pd.Series:
        """The causal coefficient of each predictor."""
        population = self._population
        return pd.Series(population.beta, index=population.names, name="beta", copy=True)

    @property
    def causes(self) -> list[str]:
        """The predictors with a non-zero causal coefficient (the paper's S*)."""
        return list(self._population.names[:_N_CAUSES])

    @property
    def spurious(self) -> list[str]:
        """The predictors that are made from y (the paper's S_v)."""
        return list(self._population.names[self._population.spurious])

    @property
    def invariant(self) -> list[str]:
        """Every predictor but the spurious ones: those that the paper's oracle may use."""
        return list(self._population.names.delete(self._population.spurious))

    @property
    def gamma(self) -> pd.DataFrame:
        """The weight of y in each spurious column, a row for each of the K + 3 environments."""
        population = self._population
        return pd.DataFrame(population.gamma, population.envs, self.spurious, copy=True)

    def sample(self, n: int = 100, rng: int | np.random.Generator | None = 0) -> pd.DataFrame:
        """Draw fresh rows from all K + 3 environments.

        Parameters
        ----------
        n : int
            Rows per environment.
        rng : int or Generator
            Seed. The rows are independent of `data` even under the seed that made it.

        Returns
        -------
        DataFrame
            With the columns of `data`.
        """
        check_count("n", n, 1)
        stream = np.random.default_rng([self._seed, _draw_seed(np.random.default_rng(rng))])
        return self._population.draw(len(self._population.envs), n, stream)

    def risk(self, params: pd.Series | ArrayLike) -> pd.Series:
        """Return the exact mean squared error of a linear rule in each environment.

        Parameters
        ----------
        params : Series or array_like
            Coefficients by name, where ``"Intercept"`` is allowed and absent names are 0;
            or a vector of p slopes; or of an intercept and then p slopes.

        Returns
        -------
        Series
            Indexed by the K + 3 environments. Its maximum is the paper's domain
            generalisation error.
        """
        mean, variance = self._population.residual_moments(*self._coefficients(params))
        return pd.Series(mean**2 + variance, index=self._population.envs, name="risk")

    def bias(self, params: pd.Series | ArrayLike) -> pd.Series:
        """Return the exact mean of y minus a linear rule's prediction in each environment.

        Parameters
        ----------
        params : Series or array_like
            As in :meth:`risk`.

        Returns
        -------
        Series
            Indexed by the K + 3 environments. Its largest absolute value is the
            multi-calibration error of the paper's Section 5.1.
        """
        mean, _ = self._population.residual_moments(*self._coefficients(params))
        return pd.Series(mean, index=self._population.envs, name="bias")

    def _coefficients(self, params: pd.Series | ArrayLike) -> tuple[float, Floats]:
        """Split `params` into an intercept and p slopes."""
        p = len(self._population.names)
        if isinstance(params, pd.Series):
            params = align_by_name(params, self._population.names.insert(0, "Intercept"))
        values = np.asarray(params, dtype=float)
        if values.shape == (p,):
            return 0.0, values
        if values.shape == (p + 1,):
            return float(values[0]), values[1:]
        raise ValueError(
            f"params has shape {values.shape}, but the simulation has {p} predictors. "
            f"Pass {p} slopes, an intercept and {p} slopes, or a Series indexed by name."
        )

    def __repr__(self) -> str:
        return (
            f"<Simulation: {len(self.data)} rows, {len(self._population.names)} predictors, "
            f"{len(self._population.envs) - _N_TEST_ENVS} training environments; "
            f"spurious: {', '.join(self.spurious)}>"
        )


def simulate(
    design: int = 1,
    n_envs: int = 8,
    *,
    n: int = 100,
    p: int = 400,
    delta: float | None = None,
    gamma_mean: float = 0.0,
    intercept_sd: float = 0.0,
    scale_sd: float = 0.0,
    rng: int | np.random.Generator | None = 0,
) -> Simulation:
    """Simulate one of the two experiments of Section 5.1 of Li and Zhang's FAIRM paper.

    With z ~ N(0, Sigma), the predictors are x = z, and y = x'beta + N(0, 1), where
    beta_j = 1 - 0.15 j for j = 1, ..., 10 and 0 beyond. Five other columns, chosen at random,
    are spurious: x_j = z_j + gamma_j y, with gamma_j ~ N(0, delta^2) drawn anew in each
    environment.

    Parameters
    ----------
    design : {1, 2}
        1 has independent z; 2 has a correlation of 0.7 between any two of them.
    n_envs : int
        Number of training environments, K. There are three test environments besides.
    n : int
        Rows per training environment.
    p : int
        Number of predictors, at least 15.
    delta : float, optional
        Standard deviation of gamma: by default 0.6 in design 1 and 0.4 in design 2.
    gamma_mean : float
        Mean of gamma in the training environments. It stays 0 in the test environments.
    intercept_sd : float
        Gives y an intercept from N(0, intercept_sd^2) in each environment, which the
        spurious columns inherit. Not in the paper.
    scale_sd : float
        Multiplies each cause by exp(N(0, scale_sd^2)) in each environment, before y is made
        from it. This breaks the paper's assumption that their second moments are invariant.
    rng : int or Generator
        Seed. Under one seed, changing `delta`, `gamma_mean`, `intercept_sd` or `scale_sd`
        leaves the underlying random numbers as they were, so comparisons are paired.

    Returns
    -------
    Simulation
        The training data, the truth, and the exact risk of any linear rule.

    Examples
    --------
    >>> sim = simulate(design=1, n_envs=4)
    >>> sim.data.shape
    (400, 402)
    >>> float(sim.risk(sim.beta).max())
    1.0
    """
    if design not in (1, 2):
        raise ValueError(
            f"design={design!r} is not in the paper. "
            "Pass 1 (independent predictors) or 2 (equally correlated ones)."
        )
    check_count("n_envs", n_envs, 1)
    check_count("n", n, 1)
    check_count("p", p, _N_CAUSES + _N_SPURIOUS)
    delta = _DELTA[design] if delta is None else delta
    for name, sd in (("delta", delta), ("intercept_sd", intercept_sd), ("scale_sd", scale_sd)):
        if not 0 <= sd < np.inf:
            raise ValueError(f"{name}={sd!r} is no standard deviation. Pass a finite number >= 0.")
    if not np.isfinite(gamma_mean):
        raise ValueError(f"gamma_mean={gamma_mean!r} is not finite. Pass a finite number.")

    stream = np.random.default_rng(rng)
    all_envs = n_envs + _N_TEST_ENVS
    beta = np.zeros(p)
    beta[:_N_CAUSES] = 1 - 0.15 * np.arange(1, _N_CAUSES + 1)
    spurious = _N_CAUSES + np.sort(stream.choice(p - _N_CAUSES, _N_SPURIOUS, replace=False))
    gamma = delta * stream.standard_normal((all_envs, _N_SPURIOUS))
    gamma[:n_envs] += gamma_mean
    population = _Population(
        names=pd.Index([f"x{j}" for j in range(1, p + 1)]),
        correlation=_CORRELATION[design],
        beta=beta,
        spurious=spurious,
        gamma=gamma,
        intercepts=intercept_sd * stream.standard_normal(all_envs),
        scales=np.exp(scale_sd * stream.standard_normal((all_envs, _N_CAUSES))),
    )
    seed = _draw_seed(stream)
    return Simulation(population.draw(n_envs, n, stream), _population=population, _seed=seed)


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
