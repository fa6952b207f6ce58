"""From a formula and a data frame to arrays."""

from fairm_stats.design.layout import Design, Labelled, Layout

__all__ = ["Design", "Labelled", "Layout"]
