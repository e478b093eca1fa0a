"""Names for array types."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

Columns: TypeAlias = dict[str, Array]

DeviceArray: TypeAlias = Any
"""An array in a backend's memory: CuPy on the GPU, NumPy elsewhere."""
