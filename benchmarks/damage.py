"""Edit saved files in one place at a time, and count those that load and fail later.

python benchmarks/damage.py
"""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from running import Row, main, run

from fairm_stats import datasets, fairm, load

FORMULA = "y ~ bs(x1, df=4) + I(g == 'u') + h + poly(x2, 2) + x3 + x4 + s"


def table() -> pd.DataFrame:
    """Return rows with text, gaps and a proxy."""
    data = datasets.simulate(p=20).data
    rng = np.random.default_rng(0)
    g, h = rng.choice(["u", "v", "w"], (2, len(data)))
    y = data.eval("x1 + x2 + x3") + (g == "u") + (h == "v") + rng.normal(size=len(data))
    s = data["e"].rank(pct=True) * y + rng.normal(size=len(data))
    return data.assign(g=g, h=h, y=y, s=s, x3=data["x3"].mask(data.index % 9 == 0))


def places(value: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[Any, ...]]:
    """Yield the path to every entry, but of a long list only to the first two."""
    if isinstance(value, dict | list):
        few = 9 if path[-1:] == ("variables",) else 2
        for key in value if isinstance(value, dict) else range(min(len(value), few)):
            yield (*path, key)
            yield from places(value[key], (*path, key))


def use(model: Any, rows: pd.DataFrame, folder: Path) -> np.ndarray:
    """Do what a loaded model can do, and return its predictions."""
    model.summary().as_html()
    str(model.summary(full=True))
    model.get_prediction(rows).summary_frame()
    model.evaluate(rows)
    model.check_shift(rows)
    model.t_test("x3 = 0")
    _ = model.gaps, model.proxies, model.candidates, model.rsquared, model.summary_frame()
    model.adapt(rows, unlabeled=rows).summary()
    model.save(folder / "again.json")
    return model.predict(rows).to_numpy()


def one_edit(text: str, rows: pd.DataFrame, path: tuple[Any, ...], edit: str) -> Row:
    """Say what becomes of one edit."""
    holder = document = json.loads(text)
    for key in path[:-1]:
        holder = holder[key]
    if edit == "removed":
        del holder[path[-1]]
    else:
        holder[path[-1]] = None if edit == "null" else "n/a"
    with tempfile.TemporaryDirectory() as name:
        file = Path(name) / "model.json"
        file.write_text(json.dumps(document))
        try:
            model = load(file)
        except ValueError as error:
            outcome = "refused" if file.name in str(error) else "unclear error"
        else:
            try:
                outcome = "works" if np.isfinite(use(model, rows, Path(name))).all() else "later"
            except Exception:
                outcome = "later"
    return {each: outcome == each for each in ("refused", "unclear error", "works", "later")}


def edits(args: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """Single edits that are refused on loading, leave a model that works, or fail later."""
    data = table()
    with tempfile.TemporaryDirectory() as name:
        file = Path(name) / "model.json"
        fairm(FORMULA, data, "e", missing="impute", proxies="s").save(file)
        text = file.read_text()
    rows = data[data["e"] == data["e"].iloc[0]]
    cases = {
        edit: [(text, rows, path, edit) for path in places(json.loads(text))]
        for edit in ("null", "text", "removed")
    }
    counts = run(one_edit, cases, args.jobs).sum()
    counts.loc["all"] = counts.sum()
    yield counts


if __name__ == "__main__":
    main(__doc__, (edits,))
