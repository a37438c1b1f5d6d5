"""The keys that a table of a problem file may and must have."""

from collections.abc import Iterable, Mapping
from typing import Any

from safefilter._errors import ProblemError, unknown


def check_keys(entry: Mapping[str, Any], valid: Iterable[str], required: Iterable[str]) -> None:
    for key in entry:
        if key not in valid:
            raise ProblemError(unknown("key", key, valid))
    for key in required:
        if key not in entry:
            raise ProblemError(f"the key {key!r} is missing")
