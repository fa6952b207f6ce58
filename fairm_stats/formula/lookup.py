"""Find the terms that an option names."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

from fairm_stats.formula.encoder import Encoder
from fairm_stats.formula.parse import columns_of
from fairm_stats.wording import listing


def kept_terms(encoder: Encoder, names: Iterable[Any]) -> list[int]:
    """Find the terms in `keep`."""
    found = []
    for name in map(str, names):
        matches = _terms_called(encoder, _unquoted(name))
        if not matches:
            raise _unknown(encoder, "keep", name)
        found += matches
    return found


def proxy_terms(encoder: Encoder, names: Iterable[Any]) -> list[int]:
    """Find the terms in `proxies` and those made from them, which would carry the same link."""
    found = []
    for name in map(str, names):
        bare = _unquoted(name)
        matches = _terms_called(encoder, bare)
        called = {encoder.layout.term_names[term] for term in matches}
        variables = [
            v.name
            for v in encoder.variables
            if v.name in called or bare in (v.name, *columns_of([v.source]))
        ]
        matches += _terms_holding(encoder, variables)
        if not matches:
            raise _unknown(encoder, "proxies", name)
        found += matches
    return found


def _terms_holding(encoder: Encoder, variables: list[str]) -> list[int]:
    """Find the terms that are one of some variables, or an interaction with one."""
    lone = {v.name for v in encoder.variables}  # their names may hold a colon too
    return [
        term
        for term, whole in enumerate(encoder.layout.term_names)
        if whole in variables
        or (whole not in lone and any(f":{part}:" in f":{whole}:" for part in variables))
    ]


def _terms_called(encoder: Encoder, name: str) -> list[int]:
    """Find a term as it is written, by one of its design columns, or by its only input."""
    layout = encoder.layout
    terms = list(enumerate(layout.term_names))
    if matches := [term for term, known in terms if known == name]:
        return matches
    if matches := [term for term, known in terms if _spelling(known) == _spelling(name)]:
        return matches
    if name in layout.columns:
        return [layout.terms[layout.columns.index(name)]]
    own = {v.name for v in encoder.variables if columns_of([v.source]) == [name]}
    return [term for term, known in terms if known in own]


def _unquoted(name: str) -> str:
    return re.sub(r"^Q\((['\"])(.*)\1\)$|^`(.*)`$", r"\2\3", name)


def _spelling(term: str) -> frozenset[str]:
    return frozenset(re.sub(r"\s", "", term).replace('"', "'").split(":"))


def _unknown(encoder: Encoder, option: str, name: str) -> ValueError:
    known = encoder.layout.term_names
    close = difflib.get_close_matches(_unquoted(name), known, n=1)
    cure = f"Did you mean {close[0]!r}?" if close else f"They are {listing(known)}."
    return ValueError(f"{option} names {name!r}, which is not among the formula's terms. {cure}")
