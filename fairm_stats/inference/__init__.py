"""The debiased Lasso: estimates, variances and degrees of freedom. It sees arrays only."""
