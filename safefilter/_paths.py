"""Where the package keeps what it can make again."""

import atexit
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from safefilter._errors import warn

_ADVICE = "Set SAFEFILTER_CACHE to a folder that can be written"
_reported: set[Path] = set()


def cache_directory() -> Path:
    """The per-user cache, which may not exist yet and may not be writable."""
    if chosen := os.environ.get("SAFEFILTER_CACHE"):
        return Path(chosen)
    # With no home folder, platformdirs raises or leaves the ~ in place, by its version.
    with suppress(RuntimeError, KeyError):
        if (usual := Path(platformdirs.user_cache_dir("safefilter"))).is_absolute():
            return usual
    return _temporary_directory()


def report_unwritable(error: OSError) -> None:
    """Warn, once for each cache, that compiled code could not be stored in it."""
    if (folder := cache_directory()) not in _reported:
        _reported.add(folder)
        warn(
            f"the cache {folder} cannot be written ({error.strerror or error}), so every process "
            f"will compile again. {_ADVICE}"
        )


@cache
def _temporary_directory() -> Path:
    """A private one: machine code is loaded from it, so it must not have a name others can take."""
    warn(
        f"this user has no home folder for a cache, so every process will compile again. {_ADVICE}"
    )
    try:
        folder, owner = tempfile.mkdtemp(prefix="safefilter-"), os.getpid()
    except OSError:
        return Path(os.devnull, "safefilter")  # Nothing can be read or written there.

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # and not a forked worker
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)
