"""Arrays only: kernels, batched small algebra, groupings of rows, tolerances and size thresholds."""

from ecops._numerics import _kalman as kalman
from ecops._numerics import _kernels as kernels
from ecops._numerics import _small as small
from ecops._numerics import _thresholds as thresholds
from ecops._numerics import _tolerances as tolerances
from ecops._numerics._jit import part_of_job
from ecops._numerics._limits import (
    SizeError,
    StructureError,
    check_dense,
    check_width,
    cost_text,
    limits,
    no_rule,
    refusing,
)
from ecops._numerics._memo import Memo, constant, frozen, if_picklable, memo_of, once, recall
from ecops._numerics._partition import Partition
from ecops._numerics._products import (
    accumulate,
    class_products,
    csr_parts,
    generic_vectors,
    lengths_of,
    per_level,
    product_gram,
    spans,
    tall_product,
    tall_times,
)
from ecops._numerics._threads import in_threads, summed_in_threads
from ecops._numerics._types import Array, Codes, Integers, Mask
from ecops._numerics.sparse import Laplacian, Pattern, SparseFactor, product_entries
