"""Numba kernels that work on vectors of lanes, and the cache of their machine code.

`lanes`, `tiles`, `pointers` and `compiler` import Numba, and are imported only to compile.
"""

LANES = 16
TILE_ROWS = 4
# Either side of the compiler's output, in case the user's start-up hooks print too.
CODE_MARK = "<object code>"
