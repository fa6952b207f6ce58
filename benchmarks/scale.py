"""Fit data from Parquet that is larger than the memory of a local Dask cluster.

    python benchmarks/scale.py [--rows N] [--columns P] [--folder PATH]

The defaults write 9 GB to a temporary folder, and remove it afterwards.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
from distributed import Client, LocalCluster

from fairm_stats import datasets, fairm

N_ENVS = 12
ROWS_PER_FILE = 250_000


def write(path: Path, columns: int, number: int) -> None:
    """Write one file of fresh rows from the training environments of one simulation."""
    rows = datasets.simulate(1, N_ENVS, p=columns).sample(-(-ROWS_PER_FILE // N_ENVS), rng=number)
    rows[rows["e"] <= N_ENVS].head(ROWS_PER_FILE).to_parquet(path, index=False, compression=None)


def peak_gb() -> float:
    """Return the peak resident memory of this process, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main() -> None:
    """Write the data, fit it, and print the time, the memory and the errors of the fit."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--columns", type=int, default=50)
    parser.add_argument("--folder", help="where to put the temporary files")
    args = parser.parse_args()
    sim = datasets.simulate(1, N_ENVS, p=args.columns)
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5GB"}
    with (
        tempfile.TemporaryDirectory(dir=args.folder) as folder,
        LocalCluster(host="127.0.0.1", dashboard_address=None, **limits) as cluster,
        Client(cluster) as client,
    ):
        numbers = range(max(args.rows // ROWS_PER_FILE, 1))
        paths = [Path(folder, f"{number}.parquet") for number in numbers]
        client.gather(client.map(write, paths, [args.columns] * len(paths), numbers))
        client.restart()  # so that the peaks below are those of the fit
        workers, start = set(client.run(peak_gb)), time.perf_counter()
        res = fairm("y ~ .", dd.read_parquet(folder), env="e", progress=True)
        seconds, peaks = time.perf_counter() - start, client.run(peak_gb)
        print(f"{res.nobs:,} rows, {sum(path.stat().st_size for path in paths) / 1e9:.1f} GB")
    print(f"Fit: {seconds:.0f} s. Workers restarted: {len(workers - set(peaks))}.")
    print(f"Peak memory: worker {max(peaks.values()):.2f} GB, client {peak_gb():.2f} GB.")
    print("Keeps exactly the invariant columns:", res.invariant_set == sim.invariant)
    print(f"Largest error of a slope: {(res.params - sim.beta).abs().max():.1e}")


if __name__ == "__main__":
    main()
