import os
import shutil
import tempfile

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_configure(config):
    """One fresh cache for the whole run, which workers and subprocesses inherit.

    Set SAFEFILTER_TEST_CACHE to a folder to keep kernels and tables between runs.
    """
    if hasattr(config, "workerinput"):
        return
    folder = os.environ.get("SAFEFILTER_TEST_CACHE")
    if not folder:
        folder = tempfile.mkdtemp(prefix="safefilter-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["SAFEFILTER_CACHE"] = folder

    from safefilter.precompute._solver.stepper import SOLVER_KERNELS

    SOLVER_KERNELS.load()
