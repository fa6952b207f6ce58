"""Imports run one way."""

import ast
import graphlib

from tests.helpers import ROOT, run_python

LAYERS = [
    {"_typing", "_version", "exceptions", "progress", "wording", "memory"},
    *({part} for part in ("numerics", "moments", "gaps", "lasso", "screen", "proxies", "methods")),
    *({part} for part in ("diagnostics", "inference", "scoring", "calibration")),
    *({part} for part in ("transfer", "frames", "formula", "sources", "report")),
    {"survival"},
    {"results"},
    {"model", "options", "fitting", "choosing", "imputing"},
    {"api", "auditing", "sklearn", "comparison", "datasets", "__init__"},
]
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts}


def imports():
    """Yield each part of the package with each dotted name that it imports, split."""
    for path in (ROOT / "fairm_stats").rglob("*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
                for alias in node.names:
                    yield part, ".".join([*prefix, alias.name]).split(".")


def test_no_part_imports_a_higher_one():
    edges = {(part, name[1]) for part, name in imports() if name[0] == "fairm_stats"}
    assert ("methods", "lasso") in edges
    assert {(a, b) for a, b in edges if HEIGHT[a] < HEIGHT[b]} == set()


def test_patsy_and_celer_have_one_home_each():
    homes = {(name[0], part) for part, name in imports() if name[0] in ("patsy", "celer")}
    assert homes == {("patsy", "formula"), ("celer", "lasso")}


def test_no_modules_import_each_other_in_a_circle():
    paths = (ROOT / "fairm_stats").rglob("[!_]*.py")
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {module: set() for module in modules}
    for module, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                graph[module] |= names & modules.keys()
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a circle
    assert order.index("fairm_stats.formula.encoder") < order.index("fairm_stats.formula.state")


def test_importing_loads_no_slow_library():
    slow = "{'scipy.stats', 'statsmodels', 'sklearn', 'celer'}"
    script = f"import sys, fairm_stats; print(sorted({slow} & set(sys.modules)))"
    assert run_python(script).strip() == "[]"
