"""Algorithm 1 of Li and Zhang."""

from dataclasses import replace

import numpy as np

from fairm_stats._typing import Floats, Ints, Mask
from fairm_stats.methods.selection import Candidate, Constant, Problem, Selection
from fairm_stats.moments.folds import random_by_rank
from fairm_stats.moments.moments import Moments
from fairm_stats.moments.sample import Sample
from fairm_stats.moments.sums import Y, group_rows
from fairm_stats.progress import track
from fairm_stats.screen.cliques import has_anchor
from fairm_stats.screen.findings import Finding, strongest_by_term
from fairm_stats.screen.homogeneity import standardised
from fairm_stats.screen.pairs import BLOCK, no_conflicts
from fairm_stats.screen.terms import Terms

_C0 = 2.0  # the paper leaves it open; this suits its simulations
_FEW_COLUMNS = 10  # below this the thresholds stay those of this many
SPLIT = 0.2  # the share of rows held out for step 3


def held_out_rows(sample: Sample, split: float, seed: int) -> Mask:
    """Set aside a random share of each environment for step 3, leaving each at least one row."""
    env = sample.env
    draws = random_by_rank(sample, seed + 1)[0]  # the folds have `seed`
    held_out = np.zeros(len(env), dtype=bool)
    for _, rows in group_rows(env):
        ranks = np.argsort(np.argsort(draws[rows]))
        held_out[rows] = ranks < min(round(split * len(ranks)), len(ranks) - 1)
    return held_out


def rho_rate(p: int, n_envs: int, n: int) -> float:
    """Return the rate that the paper multiplies by C0 to get its thresholds.

    It is ``((log p)**2 + sqrt(K log p)) / N``. One column counts as two, or it would be 0.
    """
    log_p = np.log(max(p, 2))
    return float((log_p**2 + np.sqrt(n_envs * log_p)) / n)


def default_c0(p: int, n_envs: int) -> float:
    """Return 2, or more for so few columns that the rate falls below the noise of one statistic."""
    return _C0 * rho_rate(max(p, _FEW_COLUMNS), n_envs, 1) / rho_rate(p, n_envs, 1)


def paper(problem: Problem, held_out: Sample, constants: dict[str, Constant]) -> Selection:
    """Run the three steps: `problem` holds the first part of the rows, `held_out` the second."""
    rho_m = constants["rho_m"].value
    rho_d = constants["rho_d"].value
    lasso = problem.lasso
    terms = problem.terms
    table = PaperStatistics(problem.moments, lasso.objective.intercept)

    findings = strongest_by_term(table.findings(np.flatnonzero(terms.tested), Y, rho_m), terms)
    passing = terms.mark(term for term, finding in findings.items() if not finding.fails)
    conflicts = _conflicts(table, terms, terms.to_test(passing), rho_d)

    candidates = []
    for chosen, origin in track(_candidate_sets(conflicts, passing), "candidates"):
        chosen = chosen | terms.kept
        fit = lasso.fit(terms.to_fit(chosen))
        eta = held_out.linear_predictor(*fit.on_data_scale(lasso.moments.scaling))
        risk = float(np.mean(held_out.row_weights * lasso.family.loss(held_out.y, eta)))
        candidates.append(Candidate(chosen, origin, replace(fit, risk=risk)))
    winner = min(candidates, key=lambda candidate: candidate.fit.risk)

    for term in np.flatnonzero(passing & ~winner.terms).tolist():
        own = terms.mark([term])
        rivals = conflicts[term] & (winner.terms | own)
        if rivals.any():
            findings[term] = table.worst_pair(terms.to_test(own), terms.to_test(rivals), rho_d)
    anchored = has_anchor(conflicts, winner.terms, passing)
    return Selection(winner, candidates, winner, anchored, findings, constants)


def _conflicts(table: "PaperStatistics", terms: Terms, columns: Ints, rho_d: float) -> Mask:
    """Mark the pairs of terms with some ``|D_jk| > rho_D``."""
    conflicts = no_conflicts(terms)
    blocks = [columns[start : start + BLOCK] for start in range(0, len(columns), BLOCK)]
    for i, a in enumerate(track(blocks, "pairs")):
        for b in blocks[i:]:
            j, k = np.nonzero(np.abs(table.variability(a, b)) > rho_d)
            left = terms.of[a[j]]
            right = terms.of[b[k]]
            conflicts[left, right] = conflicts[right, left] = True
    return conflicts


def _candidate_sets(conflicts: Mask, passing: Mask) -> list[tuple[Mask, str]]:
    """Return the distinct sets I_j: C_j if it holds no conflict, else j alone."""
    contested = np.flatnonzero(conflicts.any(axis=1))
    among_contested = conflicts[np.ix_(contested, contested)]
    is_clean: dict[bytes, bool] = {}
    sets: dict[bytes, tuple[Mask, str]] = {}
    for j in np.flatnonzero(passing):
        chosen = passing & ~conflicts[j]
        origin = "compatible set"
        inside = chosen[contested]
        if (key := inside.tobytes()) not in is_clean:
            is_clean[key] = not (among_contested[inside] & inside).any()
        if not is_clean[key]:
            chosen = np.arange(len(passing)) == j
            origin = "single term"
        sets.setdefault(chosen.tobytes(), (chosen, origin))
    return list(sets.values()) or [(passing, "empty set")]


class PaperStatistics:
    """The first part of the rows, scaled, and centred if the model has an intercept."""

    def __init__(self, moments: Moments, intercept: bool) -> None:
        self.moments = moments
        self.intercept = intercept
        self.groups = [rows for _, rows in group_rows(self.moments.env)]
        self.shares = self.moments.sizes / self.moments.n

    def columns(self, a: Ints) -> Floats:
        """Return columns of the table."""
        return self.moments.rows(a) - self.moments.origin(np.where(a == Y, -1, a), self.intercept)

    def variability(self, a: Ints, b: Ints) -> Floats:
        """Return D for each pair of columns; against the response, that is the first screen.

        For their product u, it is
        ``sum_e n_e / N ((mean_e(u) - mean(u))**2 - var_e(u) / n_e)``.
        """
        left = self.columns(a)
        right = self.columns(b)
        weighted = left * self.moments.mass[:, None]
        pooled = weighted.T @ right / self.moments.n
        total = np.zeros(pooled.shape)
        for rows, n, share in zip(self.groups, self.moments.sizes, self.shares, strict=True):
            moment = weighted[rows].T @ right[rows] / n
            correction = ((weighted[rows] * left[rows]).T @ right[rows] ** 2 / n - moment**2) / n
            total += share * ((moment - pooled) ** 2 - correction)
        return total

    def findings(self, a: Ints, partner: int, rho: float) -> list[Finding]:
        """Describe the moments of columns `a` with another column, or with the response."""
        statistics = self.variability(a, np.array([partner]))[:, 0]
        u = self.columns(a) * self.columns(np.array([partner]))
        mass = self.moments.mass
        sizes = self.moments.sizes
        u -= mass @ u / sizes.sum()
        gaps = np.array([mass[rows] @ u[rows] for rows in self.groups]) / sizes[:, None]
        effects = standardised(np.sqrt(self.shares @ gaps**2), mass @ u**2 / sizes.sum())
        envs = np.argmax(self.shares[:, None] * gaps**2, axis=0)
        if partner != Y:
            statistics = np.abs(statistics)
        return [
            Finding(
                test="link" if partner == Y else "pair",
                column=int(j),
                statistic=statistics[i],
                threshold=rho,
                p_value=np.nan,
                effect=effects[i],
                env=int(envs[i]),
                higher=gaps[envs[i], i] > 0,
                partner=-1 if partner == Y else partner,
            )
            for i, j in enumerate(a)
        ]

    def worst_pair(self, own: Ints, others: Ints, rho: float) -> Finding:
        """Describe the pair of `own` and `others` that varies most."""
        j, k = divmod(int(np.abs(self.variability(own, others)).argmax()), len(others))
        return self.findings(own[j : j + 1], int(others[k]), rho)[0]
