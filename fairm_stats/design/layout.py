"""What this subpackage hands to the rest: arrays, and the names of their parts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from fairm_stats._typing import Floats, Ints

if TYPE_CHECKING:
    from fairm_stats.design.encoder import Encoder


@dataclass(frozen=True)
class Layout:
    """The names and grouping of a design's columns, as plain values.

    Attributes
    ----------
    formula : str or None
        None for a design made from arrays.
    response : str
        The name of the response.
    intercept : bool
        Whether the model has an intercept. It is never among `columns`.
    columns : tuple of str
        The p design columns.
    terms : tuple of int
        For each column, its position in `term_names`.
    term_names : tuple of str
        The terms, in the formula's order.
    indicator_names : tuple of str
        The q columns of `Design.indicators`.
    indicator_terms : tuple of int
        For each indicator, its position in `term_names`.
    env_name : str
        The name of the environment variable.
    env_labels : tuple
        The K environments, in sorted or category order.
    classes : tuple or None
        The non-event and the event of a binary response.
    """

    formula: str | None
    response: str
    intercept: bool
    columns: tuple[str, ...]
    terms: tuple[int, ...]
    term_names: tuple[str, ...]
    indicator_names: tuple[str, ...]
    indicator_terms: tuple[int, ...]
    env_name: str
    env_labels: tuple[Any, ...]
    classes: tuple[Any, ...] | None


@dataclass(frozen=True)
class Design:
    """The complete rows of a training set. No array shares memory with the caller's data.

    Attributes
    ----------
    y : ndarray of shape (n,)
        The response; 0 or 1 if it is binary.
    X : ndarray of shape (n, p)
        The design columns, in Fortran order.
    indicators : ndarray of shape (n, q)
        Each term that involves a factor once more, with one indicator per level, so that
        it can be screened without regard to the reference level.
    env : ndarray of shape (n,)
        Positions in ``encoder.layout.env_labels``.
    index : pandas.Index
        The labels of the rows kept.
    n_missing : int
        The number of incomplete rows left out.
    encoder : Encoder
        Turns new data into the same columns.
    """

    y: Floats
    X: Floats
    indicators: Floats
    env: Ints
    index: pd.Index
    n_missing: int
    encoder: Encoder


@dataclass(frozen=True)
class Labelled:
    """The complete rows of a test set; `env` holds positions in its own `env_labels`."""

    y: Floats
    X: Floats
    env: Ints
    env_labels: tuple[Any, ...]
    n_missing: int
