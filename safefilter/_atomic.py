"""Replace a file whole or not at all."""

import errno
import io
import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SUFFIX = ".partial"
_ABANDONED_SECONDS = 24 * 3600


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give an empty file to write, and put it in the place of `path` if the block succeeds.

    Until then `path` is untouched, whatever stops the process. Failures are `OSError`s.
    """
    with draft_for(path) as (draft, destination):
        yield draft
        _flush(draft, os.O_RDWR)
        with suppress(OSError):  # There may be no old file, or no modes on this file system.
            draft.chmod(stat.S_IMODE(destination.stat().st_mode))
        os.replace(draft, destination)
        with suppress(OSError):  # Not every system can flush a folder.
            _flush(destination.parent, os.O_RDONLY)


def probe(path: str | os.PathLike[str]) -> None:
    """Raise the `OSError` that replacing `path` would, and change nothing."""
    with draft_for(path) as (draft, _):
        draft.write_bytes(bytes(io.DEFAULT_BUFFER_SIZE))  # A full disk still takes empty files.


@contextmanager
def draft_for(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Give a new empty file that could replace `path`, and the file that `path` leads to."""
    if not os.path.basename(path):
        raise OSError(errno.EISDIR, "it names a folder", os.fspath(path))
    destination = Path(os.path.realpath(path))
    _check_replaceable(destination)
    # The name is cut so that the draft's fits wherever the destination's does.
    prefix = f".{destination.name[:48]}."
    _remove_abandoned(destination.parent, prefix)
    draft = destination.with_name(f"{prefix}{os.urandom(6).hex()}{_SUFFIX}")
    try:
        draft.touch(exist_ok=False)
        yield draft, destination
    finally:
        with suppress(OSError):
            draft.unlink()


def _check_replaceable(destination: Path) -> None:
    """A rename would also replace a device or a read-only file, which writing would not."""
    try:
        mode = destination.stat().st_mode
    except FileNotFoundError:
        return
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, "it is a folder", str(destination))
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "it is not a regular file", str(destination))
    if not mode & 0o222 or not os.access(destination, os.W_OK):
        raise OSError(errno.EACCES, "the file is read-only", str(destination))


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """Remove the drafts that killed writers left long ago."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            is_draft = entry.name.startswith(prefix) and entry.name.endswith(_SUFFIX)
            if is_draft and time.time() - entry.stat().st_mtime > _ABANDONED_SECONDS:
                os.unlink(entry.path)


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
