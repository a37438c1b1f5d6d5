"""The processor that kernels are compiled for: this one."""

from functools import cache
from typing import Any

import llvmlite.binding as llvm


@cache
def describe_processor() -> tuple[str, str, str]:
    """Its triple, name and features."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def host_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = describe_processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)


# As many as the vector registers hold, with what is computed from them.
TILE_ROWS = 4 if "+avx512f" in describe_processor()[2].split(",") else 2
