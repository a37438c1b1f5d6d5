"""Whatever befalls the cache, the result is a recompile and never a stale kernel."""

import ctypes
import multiprocessing
import os
import subprocess
import sys
import threading
import time

import llvmlite
import numpy as np
import pytest

from safefilter import SafeFilterError
from safefilter._native import LANES, library, objects

ENTRY = "def run(a, b, c):\n    return a + b * c + {}\n"
ROUTINE = (
    "from safefilter._native.traced_memory import load, store\n"
    "def scale(tracer, lanes, b, c, factor):\n"
    "    store(lanes, 0, load(lanes) * factor + {})\n"
)
CALL = (
    "import sys; from safefilter._native.library import Kernels; "
    "print(Kernels('toy', release_gil=False).load()(1, 2, 3), 'numba' in sys.modules)"
)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """The source file of a tiny package of kernels, with an empty cache."""
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "__init__.py").touch()
    (tmp_path / "toy" / "entry.py").write_text(ENTRY.format(0))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SAFEFILTER_CACHE", str(tmp_path / "cache"))
    yield tmp_path / "toy" / "entry.py"
    forget_toy()


def forget_toy():
    for name in ("toy.entry", "toy"):
        sys.modules.pop(name, None)


def fresh():
    return library.Kernels("toy", release_gil=False)


def load_afresh():
    return fresh().load()(1, 2, 3)


@pytest.mark.slow
def test_processes_that_start_at_once_leave_one_copy_that_later_ones_reuse(toy):
    environment = os.environ | {"PYTHONPATH": str(toy.parents[1]), "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", CALL]
    processes = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in "ab"]
    assert [process.communicate()[0].split() for process in processes] == [[b"7", b"False"]] * 2
    (stored,) = (toy.parents[1] / "cache" / "kernels").iterdir()
    before = stored.stat()
    assert load_afresh() == 7
    assert (stored.stat().st_ino, stored.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


@pytest.mark.slow
def test_a_damaged_or_misplaced_copy_is_compiled_again(toy):
    assert load_afresh() == 7
    first = fresh().cache_path()
    whole = first.read_bytes()
    for damaged in (b"", whole[:-9], whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]):
        first.write_bytes(damaged)
        assert not objects.read(first)
    toy.write_text(ENTRY.format(100))
    fresh().cache_path().write_bytes(whole)
    assert load_afresh() == 107


def test_another_processor_or_version_has_another_copy(toy, monkeypatch):
    paths, folder = [fresh().cache_path()], objects.folder
    monkeypatch.setattr(objects, "describe_processor", lambda: ("x86_64", "another", ""))
    paths.append(fresh().cache_path())
    monkeypatch.setattr(llvmlite, "__version__", "99")
    paths.append(fresh().cache_path())
    (toy.parents[1] / "_version.py").write_text("version = '99'")
    monkeypatch.setattr(objects, "folder", lambda p: toy.parents[1] if p == "numba" else folder(p))
    assert len({*paths, fresh().cache_path()}) == 4


def test_a_cache_that_cannot_be_written_only_costs_the_compile(toy, monkeypatch):
    monkeypatch.setenv("SAFEFILTER_CACHE", str(toy / "inside a file"))
    assert load_afresh() == 7


def test_a_failed_compile_is_an_error_with_the_reason(toy):
    toy.write_text("import absent_module")
    with pytest.raises(SafeFilterError, match="absent_module"):
        load_afresh()


def test_source_that_changes_under_a_running_process_is_not_run(toy):
    kernels = fresh()
    toy.write_text(ENTRY.format(100))
    with pytest.raises(SafeFilterError, match="restart"):
        kernels.load()
    assert not kernels.cache_path().exists()


def scaled_afresh(factor):
    """What a new process would make of 1."""
    forget_toy()
    address, lanes = library.Routines("toy").address("entry.scale", factor), np.ones(LANES)
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address)(lanes.ctypes.data, 0, 0)
    return lanes[0]


def test_a_routine_is_reused_only_for_the_same_details_and_source(toy):
    toy.write_text(ROUTINE.format(0))
    assert (scaled_afresh(2), scaled_afresh(3)) == (2, 3)
    stored = library.Routines("toy").cache_path("entry.scale", 2)
    before = stored.stat().st_mtime_ns
    assert scaled_afresh(2) == 2 and stored.stat().st_mtime_ns == before
    stored.write_bytes(stored.read_bytes()[:-9])
    assert scaled_afresh(2) == 2
    running = library.Routines("toy")
    toy.write_text(ROUTINE.format(100))
    assert scaled_afresh(2) == 102
    with pytest.raises(SafeFilterError, match="restart"):
        running.address("entry.scale", 4)


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_can_compile_though_a_thread_was_compiling_at_the_fork(toy, monkeypatch):
    toy.write_text(ROUTINE.format(0))
    link, inside = objects.link, threading.Event()

    def slow_link(code):
        with llvmlite.binding.ffi.lib._lock:
            inside.set()
            time.sleep(0.2)
        return link(code)

    monkeypatch.setattr(objects, "link", slow_link)
    thread = threading.Thread(target=scaled_afresh, args=[2])
    child = multiprocessing.get_context("fork").Process(target=scaled_afresh, args=[3], daemon=True)
    thread.start()
    inside.wait(60)
    child.start()
    thread.join()
    child.join(60)
    assert child.exitcode == 0
