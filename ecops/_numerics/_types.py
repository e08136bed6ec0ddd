"""Names for the kinds of array that ecops passes around, and for those from which a kernel is compiled."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Codes = NDArray[np.int32]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

# A kernel's arguments have the metadata (element type, dimensions, layout, read-only). A read-only type of any layout
# also accepts writable and contiguous arrays, so each kernel is compiled once, whatever it is given.
Vector = Annotated[Array, ("float64", 1, "A", True)]
Matrix = Annotated[Array, ("float64", 2, "A", True)]
PackedStack = Annotated[Array, ("float64", 3, "C", True)]
Stack = Annotated[Array, ("float64", 3, "A", True)]
PackedVector = Annotated[Array, ("float64", 1, "C", True)]
PackedMatrix = Annotated[Array, ("float64", 2, "C", True)]
Indices = Annotated[Codes, ("int32", 1, "C", True)]
OutVector = Annotated[Array, ("float64", 1, "C", False)]
OutMatrix = Annotated[Array, ("float64", 2, "C", False)]
OutStack = Annotated[Array, ("float64", 3, "C", False)]
OutIndices = Annotated[Codes, ("int32", 1, "C", False)]
Offsets = Annotated[Integers, ("int64", 1, "C", True)]
OutOffsets = Annotated[Integers, ("int64", 1, "C", False)]
# The row starts and the columns of a CSR array; and those with its values. A kernel takes a tuple as one argument.
Links = tuple[Indices, Indices]
Csr = tuple[Indices, Indices, PackedVector]
# Real or complex, as the first argument is. The kernel is compiled for each.
Numbers = Annotated[NDArray[Any], (None, 1, "C", False)]
# A tuple whose length is a small dimension. The kernel is compiled for that length, so its loops unroll.
Unrolled = Annotated[tuple[int, ...], "unrolled"]
