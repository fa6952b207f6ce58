"""Array aliases used throughout the package."""

from typing import Any

from numpy.typing import NDArray

# Named for the reader: numpy's stubs lose the dtype in ordinary arithmetic.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]
