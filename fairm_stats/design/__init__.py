"""From a formula and a data frame to arrays; the only subpackage that uses patsy.

`formula` expands the text into terms, `table` and `rows` give a view of the complete rows,
`learning` finds the transforms, levels and environments, and the resulting `Encoder` fills the
matrix. Fitting and predicting share that last step, as do one frame and many partitions.
"""

from fairm_stats.design.build import build_design, design_from_arrays
from fairm_stats.design.encoder import Encoder
from fairm_stats.design.layout import Design, Labelled, Layout
from fairm_stats.design.names import caller_namespace
from fairm_stats.design.partitioned import Partitioned, build_partitioned
from fairm_stats.design.table import is_dask_frame

__all__ = [
    "Design",
    "Encoder",
    "Labelled",
    "Layout",
    "Partitioned",
    "build_design",
    "build_partitioned",
    "caller_namespace",
    "design_from_arrays",
    "is_dask_frame",
]
