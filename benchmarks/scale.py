"""Fit data from Parquet that is larger than the memory of a local Dask cluster.

    python benchmarks/scale.py [--rows N] [--columns P] [--folder PATH] [--families NAME ...]

For each family in turn, the defaults write 8 GB to a temporary folder, and remove it afterwards.
The design is the paper's first, with the response drawn from that family.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from fairm_stats import fairm

N_ENVS = 12
N_SPURIOUS = 5  # the last columns
ROWS_PER_FILE = 250_000
STRENGTH = {"gaussian": 1.0, "binomial": 1.0, "poisson": 0.3}


def slopes(columns: int, family: str) -> pd.Series:
    """Return the true slopes."""
    j = np.arange(1, columns + 1)
    return pd.Series(STRENGTH[family] * np.where(j <= 10, 1 - 0.15 * j, 0), [f"x{k}" for k in j])


def write(path: Path, columns: int, family: str, number: int) -> None:
    """Write one file of fresh rows."""
    rng, beta = np.random.default_rng([1, number]), slopes(columns, family)
    links = np.random.default_rng(0).normal(0, 0.6, (N_ENVS, N_SPURIOUS))
    X, env = rng.normal(size=(ROWS_PER_FILE, columns)), rng.integers(N_ENVS, size=ROWS_PER_FILE)
    eta = X @ beta.to_numpy()
    if family == "gaussian":
        y = eta + rng.normal(size=len(eta))
    elif family == "binomial":
        y = 1.0 * (eta + rng.logistic(size=len(eta)) > 1)
    else:
        y = 1.0 * rng.poisson(np.exp(eta))
    X[:, -N_SPURIOUS:] += links[env] * y[:, None]
    rows = pd.DataFrame(X, columns=beta.index).assign(y=y, e=env)
    rows.to_parquet(path, index=False, compression=None, use_dictionary=False)


def peak_gb() -> float:
    """Return the peak resident memory of this process, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def measure(client: Client, family: str, args: argparse.Namespace) -> dict[str, object]:
    """Write one family's data, fit it, and return the time, the memory and the errors."""
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        numbers = range(max(args.rows // ROWS_PER_FILE, 1))
        paths = [Path(folder, f"{number}.parquet") for number in numbers]
        client.gather([client.submit(write, paths[i], args.columns, family, i) for i in numbers])
        client.restart()  # so that the workers' peaks are those of the fit
        workers, start = set(client.run(peak_gb)), time.perf_counter()
        res = fairm("y ~ .", dd.read_parquet(folder), env="e", family=family, progress=True)
        seconds, peaks = time.perf_counter() - start, client.run(peak_gb)
        size = sum(path.stat().st_size for path in paths) / 1e9
    beta = slopes(args.columns, family)
    return {
        "rows": res.nobs,
        "GB": round(size, 1),
        "seconds": round(seconds),
        "workers restarted": len(workers - set(peaks)),
        "worker's peak GB": round(max(peaks.values()), 2),
        "client's peak GB so far": round(peak_gb(), 2),
        "converged": res.converged,
        "keeps just the invariant": res.invariant_set == list(beta.index[:-N_SPURIOUS]),
        "largest error of a slope": f"{(res.params - beta).abs().max():.1e}",
    }


def main() -> None:
    """Measure each family, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--columns", type=int, default=50)
    parser.add_argument("--folder", help="where to put the temporary files")
    parser.add_argument("--families", nargs="+", choices=STRENGTH, default=list(STRENGTH))
    args = parser.parse_args()
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **limits) as cluster,
        Client(cluster) as client,
    ):
        table = pd.DataFrame({family: measure(client, family, args) for family in args.families})
    print(table.to_string())


if __name__ == "__main__":
    main()
