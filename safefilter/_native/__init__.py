"""Machine code that works on vectors of lanes, and its cache.

Kernels serve every problem: `lanes`, `tiles`, `pointers` and `compiler` make them with Numba.
Routines are for one shape of problem: `traced`, `traced_memory` and `tracer` make them with LLVM.
All of those are imported only to compile.
"""

LANES = 16
# Either side of the compiler's output, in case the user's start-up hooks print too.
CODE_MARK = "<object code>"
