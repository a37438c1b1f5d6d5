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
from importlib import import_module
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
_engines: list[Any] = []  # which own the machine code, and so are never let go


class Kernels:
    """The compiled `run` of `package.entry`, loaded on first use.

    Make it as the package's layouts are imported: it is the source of that moment that must run.
    """

    def __init__(self, package: str, *, release_gil: bool) -> None:
        self._package, self._source = package, _source_digest(package)
        prototype = ctypes.CFUNCTYPE if release_gil else ctypes.PYFUNCTYPE
        self._prototype = prototype(ctypes.c_int64, *_ARGUMENTS)
        self._address = 0

    def load(self, *others: "Kernels") -> Entry:
        """`others` are loaded too, so that any that need compiling are compiled side by side."""
        missing = [kernels for kernels in (self, *others) if not kernels._address]
        codes = {kernels: _read(kernels.cache_path()) for kernels in missing}
        with contextlib.ExitStack() as stack:
            waits = {
                k: stack.enter_context(_compiling(k._package)) for k in missing if not codes[k]
            }
            for kernels, wait in waits.items():
                codes[kernels] = wait()
                _check_source(kernels._source, kernels._package)
                _write(kernels.cache_path(), codes[kernels])
        for kernels, code in codes.items():
            kernels._address = _link(code)
        return self._prototype(self._address)

    def cache_path(self) -> Path:
        numba_version = (_folder("numba") / "_version.py").read_bytes()
        return _cache_path(self._package, self._source, numba_version)


class Routines:
    """A package of functions to trace, each compiled in a moment for the details that it is given.

    Make it as `Kernels` is made. Its code also depends on the source of the packages `others`.
    """

    def __init__(self, package: str, *others: str) -> None:
        self._packages = package, *others
        self._source = _source_digest(*self._packages)
        self._addresses: dict[tuple, int] = {}

    def address(self, name: str, *details: Any) -> int:
        """Of `module.function` in the package. The `repr` of `details` must tell them apart."""
        if (name, details) not in self._addresses:
            path = self.cache_path(name, *details)
            if not (code := _read(path)):
                code = self._compile(name, details)
                _write(path, code)
            self._addresses[name, details] = _link(code)
        return self._addresses[name, details]

    def cache_path(self, name: str, *details: Any) -> Path:
        return _cache_path(f"{self._packages[0]}.{name}", self._source, details)

    def _compile(self, name: str, details: tuple) -> bytes:
        from safefilter._native.tracer import trace

        module, function = name.split(".")
        routine = getattr(import_module(f"{self._packages[0]}.{module}"), function)
        _check_source(self._source, *self._packages)
        return host_machine().emit_object(trace(routine, *details))


def _cache_path(name: str, *depends_on: Any) -> Path:
    key = repr((depends_on, llvmlite.__version__, describe_processor()))
    return (
        cache_directory()
        / "kernels"
        / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.bin"
    )


def _folder(package: str) -> Path:
    spec = find_spec(package)
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent


def _source_digest(*packages: str) -> bytes:
    folders = *map(_folder, packages), Path(__file__).parent
    sources = [source for folder in folders for source in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


def _check_source(digest: bytes, *packages: str) -> None:
    if _source_digest(*packages) != digest:
        raise SafeFilterError("safefilter has changed on disk: restart Python")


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


def _link(code: bytes) -> int:
    """The address of `run`."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address("run")
