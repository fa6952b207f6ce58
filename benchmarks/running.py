"""What the benchmarks share: running cases on all cores, and printing sections of tables."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

Row = dict[str, Any]
Section = Callable[[argparse.Namespace], Iterator[pd.DataFrame]]


def _quietly(task: Callable[..., Any], *args: Any) -> list[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the strict method often keeps nothing on real data
        found = task(*args)
    return found if isinstance(found, list) else [found]


def run(task: Callable[..., Any], cases: dict[Any, Sequence[tuple]], jobs: int) -> Any:
    """Run `task`, which gives a row or a list of them, on every tuple; group the rows by case."""
    names = [name for name, calls in cases.items() for _ in calls]
    calls = (delayed(_quietly)(task, *args) for calls in cases.values() for args in calls)
    parts = list(tqdm(Parallel(jobs, return_as="generator")(calls), total=len(names), disable=None))
    index = [name for name, rows in zip(names, parts, strict=True) for _ in rows]
    table = pd.DataFrame([row for rows in parts for row in rows], pd.Index(index))
    return table.astype(float).groupby(level=0, sort=False)


def seeds(args: argparse.Namespace, default: int) -> range:
    """Return the seeds of a section's draws."""
    return range(args.seed, args.seed + (args.draws or default))


def geometric_mean(values: Any) -> Any:
    """Return that of each column, ignoring NaN."""
    return np.exp(np.log(values).mean())


def main(description: str, every: Sequence[Section], with_data: Sequence[Section] = ()) -> None:
    """Run the sections named on the command line, and print their tables."""
    sections = {section.__name__: section for section in every}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="the data folder")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--draws", type=int, help="by default 10 to 400, depending on the section")
    parser.add_argument("--seed", type=int, default=1000, help="of the first draw")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for name in args.only:
        print(f"\n{name}: {sections[name].__doc__}")
        if args.data is None and sections[name] in with_data:
            print("Skipped, as no data folder was given.")
            continue
        for table in sections[name](args):
            print(table.to_string(float_format="{:.3f}".format, na_rep=""), flush=True)
