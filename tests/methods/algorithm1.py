"""Algorithm 1 of Li and Zhang, line by line, with no regard for speed.

Each part of the data is a list with one (X, y) pair per environment.
"""

import math
from types import SimpleNamespace

import numpy as np
from sklearn.linear_model import Lasso


def rho(c0, p, n_envs, n):
    return c0 * (math.log(p) ** 2 + math.sqrt(n_envs * math.log(p))) / n


def variability(products):
    """Return the bias-corrected spread of the means of one list of products per environment."""
    total = sum(len(u) for u in products)
    shares = [len(u) / total for u in products]
    means = [sum(u) / len(u) for u in products]
    pooled = sum(share * mean for share, mean in zip(shares, means, strict=True))
    result = 0.0
    for u, share, mean in zip(products, shares, means, strict=True):
        correction = sum((value - mean) ** 2 for value in u) / len(u) ** 2
        result += share * ((mean - pooled) ** 2 - correction)
    return result


def algorithm1(first, second, rho_m, rho_d, lam, intercept=False):
    """Run the three steps. The paper has no intercept; `intercept` adds one to step 2."""
    p = first[0][0].shape[1]

    # Step 1
    M = [variability([[X[i, j] * y[i] for i in range(len(y))] for X, y in first]) for j in range(p)]
    screened = [j for j in range(p) if M[j] <= rho_m]
    D = np.zeros((p, p))
    for j in range(p):
        for k in range(p):
            D[j, k] = variability([[row[j] * row[k] for row in X] for X, _ in first])
    C, sets = {}, {}
    for j in screened:
        C[j] = tuple(k for k in screened if abs(D[j, k]) <= rho_d)
        sets[j] = C[j] if all(abs(D[k, m]) <= rho_d for k in C[j] for m in C[j]) else (j,)

    # Step 2. The objective is twice scikit-learn's at a penalty of lam / 2.
    X_all, y_all = np.vstack([X for X, _ in first]), np.concatenate([y for _, y in first])
    beta, level = {}, {}
    for j in screened:
        beta[j], level[j] = np.zeros(p), y_all.mean() * intercept
        if sets[j]:
            lasso = Lasso(lam / 2, fit_intercept=intercept, tol=1e-13, max_iter=100_000)
            lasso.fit(X_all[:, list(sets[j])], y_all)
            beta[j][list(sets[j])], level[j] = lasso.coef_, lasso.intercept_

    # Step 3
    errors = {
        j: sum(np.sum((y - level[j] - X @ beta[j]) ** 2) for X, y in second) for j in screened
    }
    best = min(errors, key=errors.get, default=None)
    if best is None:  # the paper is silent on an empty screen
        sets[best], beta[best], level[best] = (), np.zeros(p), y_all.mean() * intercept
    return SimpleNamespace(
        M=np.array(M),
        D=D,
        screened=screened,
        C=C,
        sets=sets,
        errors=errors,
        chosen=sets[best],
        beta=beta[best],
        level=level[best],
    )
