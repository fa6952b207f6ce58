"""The keys under which private classes are saved, each with the attribute that it holds.

The keys are the file format, and never change. To rename an attribute, change it on the right.
A key that an older file lacks leaves the attribute at its default.
"""

from typing import NamedTuple

from fairm_stats.calibration.repair import Repair
from fairm_stats.frames.attributes import Attributes
from fairm_stats.frames.gaps import Gaps
from fairm_stats.gaps.fill import Fill
from fairm_stats.inference.cr2 import Geometry
from fairm_stats.inference.freedom import Freedom
from fairm_stats.proxies.model import ProxyModel
from fairm_stats.results.repair_record import RepairRecord
from fairm_stats.survival.hazard import Hazard
from fairm_stats.transfer.adaptation import Adaptation
from fairm_stats.transfer.baseline import Baseline
from fairm_stats.transfer.heterogeneity import Heterogeneity
from fairm_stats.transfer.shift import Benchmarks


class SavedClass(NamedTuple):
    """A class, and the attribute behind each of its keys in a file."""

    kind: type
    attributes: dict[str, str]


CLASSES = {
    "heterogeneity": SavedClass(
        Heterogeneity,
        {
            "columns": "columns",
            "used": "used",
            "centre": "centre",
            "scale": "scale",
            "direction": "direction",
            "within": "within",
            "strength": "strength",
            "evidence": "evidence",
            "unit": "unit",
            "dispersion": "dispersion",
            "correlation": "correlation",
            "covariance": "covariance",
            "quantiles_within": "quantiles_within",
            "n_envs": "n_envs",
            "usual_count": "usual_count",
            "smallest_count": "smallest_count",
            "prior_share": "prior_share",
            "median_gap": "median_gap",
            "extra_df": "extra_df",
            "overlap": "overlap",
        },
    ),
    "benchmarks": SavedClass(
        Benchmarks,
        {
            "columns": "columns",
            "centre": "centre",
            "scale": "scale",
            "kind": "kind",
            "first": "first",
            "second": "second",
            "usual": "usual",
            "variance": "variance",
            "df": "df",
            "per_row": "per_row",
            "fewest": "fewest",
            "within_cluster": "within_cluster",
        },
    ),
    "adaptation": SavedClass(
        Adaptation,
        {
            "change": "change",
            "covariance": "covariance",
            "dispersion": "dispersion",
            "mean": "mean",
            "rows": "rows",
        },
    ),
    "proxy model": SavedClass(
        ProxyModel,
        {
            "proxies": "proxies",
            "rest": "rest",
            "beta": "beta",
            "sigma2": "sigma2",
            "kappa": "kappa",
            "noise": "noise",
            "links": "links",
            "levels": "levels",
            "information": "information",
        },
    ),
    "baseline": SavedClass(
        Baseline,
        {
            "intercept": "intercept",
            "slopes": "slopes",
            "calibration": "calibration",
            "model": "model",
            "centre": "centre",
            "scale": "scale",
            "tau2": "tau2",
            "mean_level": "mean_level",
            "level_variance": "level_variance",
            "differences": "differences",
        },
    ),
    "freedom": SavedClass(
        Freedom,
        {
            "df_robust": "df_robust",
            "df_between": "df_between",
            "between": "between",
            "geometry": "geometry",
            "unseen": "unseen",
        },
    ),
    "geometry": SavedClass(Geometry, {"own": "own", "fitted": "fitted"}),
    "fill": SavedClass(
        Fill,
        {
            "mean": "mean",
            "scale": "scale",
            "low": "low",
            "high": "high",
            "sources": "sources",
            "followers": "followers",
            "covariance": "covariance",
            "slopes": "slopes",
            "noise": "noise",
            "log_slopes": "log_slopes",
        },
    ),
    "recalibration": SavedClass(
        RepairRecord,
        {
            "repair": "repair",
            "attributes": "attributes",
            "family": "family",
            "nobs": "nobs",
            "checksum": "checksum",
            "short_summary": "short_summary",
            "full_summary": "full_summary",
        },
    ),
    "repair": SavedClass(
        Repair,
        {
            "definitions": "definitions",
            "levels": "levels",
            "slopes": "slopes",
            "curve": "curve",
            "centre": "centre",
            "scale": "scale",
        },
    ),
    "attributes": SavedClass(Attributes, {"names": "names", "values": "values"}),
    "hazard": SavedClass(
        Hazard,
        {
            "times": "times",
            "cumulative": "cumulative",
            "origin": "origin",
            "is_grid": "is_grid",
            "shared": "shared",
        },
    ),
    "gaps": SavedClass(Gaps, {"shares": "shares", "rows": "rows"}),
}
