"""The processor that kernels are compiled for: this one."""

from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from safefilter._native.versions import check_version


@cache
def describe_processor() -> tuple[str, str, str]:
    """Its triple, name and features."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def host_machine() -> Any:
    """LLVM's target machine for this processor, which all compiling and linking start from."""
    check_version(llvmlite)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = describe_processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)


# The float32s in one of the solver's vectors. Any more, and its slopes run short of registers.
FLOAT_LANES = 16 if "+avx512f" in describe_processor()[2].split(",") else 8
# The rows of a tile (see `tiles`): as many as fit in the vector registers, with their temporaries.
TILE_ROWS = 4
