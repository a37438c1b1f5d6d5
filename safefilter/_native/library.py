"""Load a package of kernels from the disk cache, compiling it if there is no sound copy.

A copy is named by everything that its machine code depends on, and starts with a digest of its
name and content. So another CPU, another version or a damaged file each lead to a recompile.
"""

import contextlib
import ctypes
import hashlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from safefilter._atomic import replacing
from safefilter._errors import SafeFilterError
from safefilter._native import CODE_MARK
from safefilter._native.processor import describe_processor, host_machine
from safefilter._paths import cache_directory

Entry = Callable[[int, int, int], int]

_DIGEST_SIZE = hashlib.sha256().digest_size
_ARGUMENTS = (ctypes.c_void_p,) * 3  # the integer type that ctypes converts fastest
_MARK = CODE_MARK.encode()
_engines: dict[str, Any] = {}


def load_kernels(package: str, *, release_gil: bool) -> Entry:
    """The compiled `run` of `package.entry`."""
    if package not in _engines:
        prepare_kernels(package)
    prototype = ctypes.CFUNCTYPE if release_gil else ctypes.PYFUNCTYPE
    return prototype(ctypes.c_int64, *_ARGUMENTS)(_engines[package].get_function_address("run"))


def prepare_kernels(*packages: str) -> None:
    """Load these packages. Those that need compiling are compiled side by side."""
    paths = {package: _cache_path(package) for package in packages if package not in _engines}
    codes = {package: _read(path) for package, path in paths.items()}
    with contextlib.ExitStack() as stack:
        waits = {p: stack.enter_context(_compiling(p)) for p, code in codes.items() if not code}
        for package, wait in waits.items():
            codes[package] = wait()
            _write(paths[package], codes[package])
    for package, code in codes.items():
        _engines.setdefault(package, _link(code))  # another thread's may be in use by now


def _folder(package: str) -> Path:
    spec = find_spec(package)
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent


def _cache_path(package: str) -> Path:
    sources = [*sorted(_folder(package).glob("*.py")), *sorted(Path(__file__).parent.glob("*.py"))]
    key = hashlib.sha256(repr((llvmlite.__version__, describe_processor())).encode())
    for source in [_folder("numba") / "_version.py", *sources]:
        key.update(source.read_bytes())
    return cache_directory() / "kernels" / f"{package}-{key.hexdigest()[:32]}.bin"


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes:
    """The object code, or nothing."""
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST_SIZE] == _digest(path, stored[_DIGEST_SIZE:]):
            return stored[_DIGEST_SIZE:]
    return b""


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):  # without a cache, the next process compiles again
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(_digest(path, code) + code)


@contextlib.contextmanager
def _compiling(package: str) -> Iterator[Callable[[], bytes]]:
    """Start the compiler, and give a function that waits for its object code.

    In a process of its own, Numba takes none of the user's settings and leaves them no memory to
    carry. It is told not to optimise each function, since the whole is optimised once at the end.
    """
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")}
    environment |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    command = [sys.executable, "-P", "-m", "safefilter._native.compiler", package]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, **pipes) as process:

        def wait() -> bytes:
            output, errors = process.communicate()
            if process.returncode or _MARK not in output:
                reason = errors.decode(errors="replace").strip()[-2000:]
                raise SafeFilterError(f"Numba could not compile {package}:\n{reason}")
            return bytes.fromhex(output.split(_MARK)[1].decode())

        try:
            yield wait
        finally:
            process.kill()


def _link(code: bytes) -> Any:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
