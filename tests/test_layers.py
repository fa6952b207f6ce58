"""Imports run one way."""

import ast

from tests.helpers import ROOT

LAYERS = [
    {"_typing", "_version", "exceptions"},
    {"core"},
    {"methods"},
    {"diagnostics"},
    {"design"},
    {"results"},
    {"model", "rivals", "options", "partitions"},
    {"api", "sklearn", "comparison", "datasets", "__init__"},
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
    assert ("methods", "core") in edges
    assert {(a, b) for a, b in edges if HEIGHT[a] < HEIGHT[b]} == set()


def test_patsy_and_celer_have_one_home_each():
    homes = {(name[0], part) for part, name in imports() if name[0] in ("patsy", "celer")}
    assert homes == {("patsy", "design"), ("celer", "core")}
