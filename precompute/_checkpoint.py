"""A solve's state on disk, from which it goes on to the very same table."""

import io
import os
import time
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from safefilter._atomic import replacing
from safefilter._errors import SafeFilterWarning, TableError
from safefilter._table.file import check_writable, writing
from safefilter.precompute._history import History
from safefilter.precompute._stepper import Stepper

_FIRST_MEMBER = "safefilter_checkpoint"
_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, NotImplementedError)


class Checkpoint:
    """`key` holds everything that the values depend on. The archive's CRCs catch damage."""

    def __init__(self, path: str | os.PathLike[str], key: str, seconds: float) -> None:
        check_writable(path)
        self._path, self._key, self._seconds = path, key, seconds
        self._saved = time.monotonic()
        if os.path.exists(path):
            with io.FileIO(path) as file:
                start = file.read(128)
            if start and _FIRST_MEMBER.encode() not in start:
                raise TableError(
                    f"{os.fspath(path)} is not a checkpoint, and would be overwritten by one. "
                    "Remove it, or choose another path"
                )

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved >= self._seconds

    def save(self, step: int, stepper: Stepper, history: History) -> None:
        """A failure costs only the checkpoint, so it warns and the solve goes on."""
        arrays = {_FIRST_MEMBER: np.array(self._key), "steps": np.array([*history.steps, step])}
        arrays |= _numbered("state", stepper.state) | _numbered("slices", history.slices)
        try:
            with writing(self._path), replacing(self._path) as draft, draft.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
        except TableError as error:
            warnings.warn(f"no checkpoint is kept: {error}", SafeFilterWarning, stacklevel=2)
        self._saved = time.monotonic()

    def restore(self, stepper: Stepper, history: History) -> int:
        """The step to go on from. If that is 0, neither argument has been changed."""
        if not os.path.exists(self._path):
            return 0
        try:
            with self._opened() as archive:
                if archive.zip.testzip() is not None:  # type: ignore[union-attr]
                    raise ValueError("a checksum is wrong")
                reason = "is of another problem, other settings or another version"
                if archive[_FIRST_MEMBER].item() == self._key:
                    return _read(archive, stepper, history)
        except _DAMAGE as error:
            reason = f"is damaged ({error})"
        warnings.warn(
            f"the checkpoint {os.fspath(self._path)} {reason}, so the solve starts afresh",
            SafeFilterWarning,
            stacklevel=4,
        )
        return 0

    @contextmanager
    def _opened(self) -> Iterator[np.lib.npyio.NpzFile]:
        with open(self._path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
            yield archive


def _numbered(name: str, arrays: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{name}{k}": array for k, array in enumerate(arrays)}


def _read(archive: np.lib.npyio.NpzFile, stepper: Stepper, history: History) -> int:
    *steps, step = archive["steps"].tolist()
    states = {name: archive[name] for name in _numbered("state", stepper.state)}
    slices = {name: archive[name] for name in _numbered("slices", history.slices)}
    history.steps = steps
    for target, source in zip(
        [*stepper.state, *history.slices], (states | slices).values(), strict=True
    ):
        target[...] = source
    return step
