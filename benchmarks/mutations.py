"""Remove each rule that changes a result, and check that its test then fails.

    python benchmarks/mutations.py [--only TEXT ...] [--tests PATH ...]

The TOML files in rules/ list the rules. Each has a heading that names it, the `file` in fairm_stats
that holds it, its `code`, what stands there `without` it, and the `test` that notices. `--only`
picks the rules whose name or file contains a text. `--tests` runs those instead, to find one that
notices. The tests must pass as they are. It needs Python 3.11 and a system that can fork, and does
not change the checkout.
"""

import argparse
import contextlib
import importlib
import io
import multiprocessing
import os
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import pytest
import tomllib

ROOT = Path(__file__).resolve().parents[1]
# Imported once, before the processes fork, since they take longer than most tests.
LIBRARIES = ["celer", "patsy", "scipy.stats", "sklearn.linear_model", "statsmodels.formula.api"]


class Rule(NamedTuple):
    """One entry of the catalogue."""

    name: str
    file: str
    code: str
    without: str
    test: str


class Failures:
    """A pytest plugin that lists the tests which fail."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        """Note a failure."""
        if report.failed:
            self.names.append(report.nodeid)


def catalogue() -> list[Rule]:
    """Read all the rules."""
    return [
        Rule(name, **entry)
        for path in sorted((ROOT / "benchmarks" / "rules").glob("*.toml"))
        for name, entry in tomllib.loads(path.read_text(encoding="utf-8")).items()
    ]


def outcome(rule: Rule, tests: list[str]) -> tuple[str, str]:
    """Run tests on a copy of the package that lacks a rule; return a verdict, and its detail."""
    with tempfile.TemporaryDirectory() as folder:
        file = shutil.copytree(ROOT / "fairm_stats", Path(folder, "fairm_stats")) / rule.file
        text = file.read_text(encoding="utf-8")
        if text.count(rule.code) != 1:
            return "STALE", f"its code occurs {text.count(rule.code)} times"
        file.write_text(text.replace(rule.code, rule.without), encoding="utf-8")
        sys.path.insert(0, folder)
        importlib.import_module("fairm_stats")  # before pytest puts the checkout first

        failures = Failures()
        with contextlib.redirect_stdout(io.StringIO()):
            status = pytest.main(["-x", "--tb=no", "-p", "no:cacheprovider", *tests], [failures])
    if status == pytest.ExitCode.OK:
        return "MISSED", ""
    if not failures.names:
        return "STALE", "its test did not run"
    return "noticed", failures.names[0]


def main() -> None:
    """Try each rule in a process of its own, and count the verdicts."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--tests", nargs="+")
    args = parser.parse_args()
    os.chdir(ROOT)
    for library in LIBRARIES:
        importlib.import_module(library)

    counts: Counter[tuple[str, str]] = Counter()
    for rule in catalogue():
        if any(text in rule.name or text in rule.file for text in args.only):
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                verdict, detail = pool.submit(outcome, rule, args.tests or [rule.test]).result()
            print(f"{verdict:8}{rule.file}: {rule.name}\n        {detail}", flush=True)
            counts[rule.file.split("/")[0], verdict] += 1
    for (folder, verdict), count in sorted(counts.items()):
        print(f"{folder}: {count} {verdict}")
    sys.exit(not counts or any(verdict != "noticed" for _, verdict in counts))


if __name__ == "__main__":
    main()
