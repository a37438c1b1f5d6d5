"""Numba kernels that work on vectors of lanes, and the cache of their machine code.

`lanes`, `pointers` and `compiler` import Numba, and are themselves imported only to compile.
"""

LANES = 16
# Either side of the compiler's output, in case the user's start-up hooks print too.
CODE_MARK = "<object code>"
