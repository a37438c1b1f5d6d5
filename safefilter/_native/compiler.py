"""Compile a package of kernels with Numba, down to an object file that stands alone.

`library` runs this as a program: `python -m safefilter._native.compiler PACKAGE` writes the object
file to standard output, in hexadecimal.
"""

import gc
import sys
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
import numba

from safefilter._native import CODE_MARK
from safefilter._native.processor import host_machine


def compile_module(package: str) -> Any:
    """The optimised LLVM module of `package.entry.run`, a function of three 64-bit integers."""
    signature = numba.int64(numba.int64, numba.int64, numba.int64)
    entry = import_module(f"{package}.entry").run
    compiled = numba.cfunc(signature, error_model="numpy", _nrt=False)(entry)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.link_in(_traps_for_numbas_runtime(module))
    # Once every callee is private, LLVM sees that none raises, and drops the calls into Python.
    for function in module.functions:
        if function.name == compiled.native_name:
            function.name = "run"
        elif not function.is_declaration:
            function.linkage = "internal"
            # One vast function would run short of registers in its inner loops.
            if "safefilter" in function.name and b"alwaysinline" not in b"".join(
                function.attributes
            ):
                function.add_function_attribute("noinline")
    for variable in module.global_variables:
        if not variable.is_declaration:
            variable.linkage = "internal"

    # The kernels are vectorised by hand, and their other loops are short.
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(host_machine(), options)
    builder.getModulePassManager().run(module, builder)
    return module


def _traps_for_numbas_runtime(module: Any) -> Any:
    """No kernel raises, but any call into Numba that is left in would stop the code linking."""
    names = [f.name for f in module.functions if f.is_declaration and f.name.startswith("numba_")]
    traps = [f"define void @{name}() {{ call void @llvm.trap() unreachable }}" for name in names]
    return llvm.parse_assembly("\n".join(["declare void @llvm.trap()", *traps]))


if __name__ == "__main__":
    gc.disable()  # Numba makes many objects, and the process ends soon
    code = host_machine().emit_object(compile_module(sys.argv[1]))
    print(CODE_MARK, code.hex(), CODE_MARK)
