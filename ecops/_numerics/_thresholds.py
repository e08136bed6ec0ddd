"""Every size at which the algebra changes route. Read them as `thresholds.NAME`, so that the tests can lower them."""

# Entries that are worked on at once: in the processor's cache, and in memory.
CACHE_ENTRIES, BATCH_ENTRIES = 1 << 15, 1 << 21
# A job with no more rows than this, and no more entries in any array, runs on the kernels' NumPy twins.
TWIN_ROWS, TWIN_ENTRIES = 10_000, 1 << 19
# A thread is started for no fewer entries than this.
THREAD_ENTRIES = 1 << 18
# BLAS keeps a product with no more multiplications than this in one thread.
UNTHREADED_COST = 1 << 17
# Matrices up to this order are factorised as one stack; LAPACK takes larger ones singly.
STACKED_ORDER = 64
# A′B with up to this many entries is faster in a kernel than in BLAS. No piece of a job has fewer rows than this.
FEW_PRODUCTS, TALL = 256, 512
# So is A′WA, for blocks W, up to this many columns.
FEW_COLUMNS = 40
# From this many matrices on, those of up to this order are faster in kernels that are compiled for each order.
MANY_MATRICES, UNROLLED_ORDER = 256, 8

# From this many blocks on, those of up to this order are batched as dense arrays.
MANY_BLOCKS, SMALL_BLOCK = 16, 128
# Up to this many linked rows are treated as one dense block.
LINKED_ROWS = 256
# A matrix is sparse up to this many entries in a row. Any core with up to this many is searched for diagonal blocks.
SPARSE_ROW, SPARSE_CORE = 512, 1e6
# Nor is it sparse with more entries than this in all.
SPARSE_ENTRIES = 1.6e8
# A table of two groupings is dense up to this many cells for each row of the data, or in all.
CELLS_PER_ROW, FEW_CELLS = 10, 1 << 16

# An operator that is no selector counts as thin, and is formed, up to this many columns.
THIN = 2048
# A Kronecker factor up to this order may be spread over the rows as the values of a term.
SMALL_FACTOR = 64
# A function of A⊗B is summed over the pairs of their eigenspaces, if neither has more than this.
EIGENSPACES = 256
# A trace always probes a cut up to this width. A sparse chain costs about as much as probing a quarter of it.
PROBED_CUT = 64
# No wider cut is ever probed.
WIDEST_CUT = 20_000
# A row of a term's U may lie in this many levels, and still be held as selectors.
LEVELS_IN_ROW = 4

# An expression is simplified when it gets this deep, and is examined each time its size doubles beyond this.
DEPTH, EXPRESSION_SIZE = 24, 256
# A whole power up to this one is a product of its factors. No product has more factors than the second.
LOW_POWER, MOST_FACTORS = 64, 1 << 20

# A Schur complement wider than this is worth regrouping the terms for; up to this many levels may become one.
NARROW, LINKED_LEVELS = 256, 32
# A Schur complement of width w may be sparse beyond this width: if its entries and its operations are within this share
# of w² and of w³. An entry counts as this many operations.
SPARSE_WIDTH, SPARSE_SHARE, ENTRY_COST = 400, 1 / 3, 200
# The columns of a sparse factor that are eliminated at once.
PANEL = 128
# Levels of equal size are pooled while their Gram matrices have no more entries than this.
POOLED_ENTRIES = 1 << 21

# Units with the same periods are paired as a cohort: from this many on, in up to this many cohorts.
COHORT_UNITS, COHORTS = 32, 100

# `check_operator` forms an operator up to this order, and checks identities beyond it.
CHECKED_DENSE = 3000

# Multiplications: that a grid of likelihoods may take; that one may take if its Hessian is to be differenced; and
# that Beck–Katz may take on an incomplete panel.
GRID_COST, DIFFERENCED_COST, BECK_KATZ_COST = 2e8, 2e6, 1e12
# A call of a user's covariance function takes about as long as this many.
CALL_COST = 3e6
# A unit with up to this many periods is short: its block is dense, and taken by pattern if the units share it. In a
# likelihood, that is beside other effects of up to this width. This many units are worked on at once.
PATTERN_PERIODS, PATTERN_EFFECTS, PATTERN_UNITS = 64, 64, 1024
# The likelihood is differenced in up to this many parameters of the disturbances' covariance.
DIFFERENCED_PARAMETERS = 3
# The search over a serial process starts on a subsample with about this many rows, and no fewer units than this.
SUBSAMPLE_ROWS, SUBSAMPLE_UNITS = 10_000, 200


def sparse_budget(size: int) -> float:
    """The most entries that a sparse matrix of this order may have, and still be called sparse."""
    return min(SPARSE_ROW * size, SPARSE_ENTRIES)


# A search holds matrices of this order, and factorises one at each step.
MOST_PARAMETERS = 4096
