"""A MkDocs hook. The reference's reader cannot follow the package mapping, so it reads a copy."""

import shutil
from pathlib import Path
from typing import Any

from mkdocs.plugins import event_priority

ROOT = Path(__file__).parents[1]


@event_priority(100)  # before mkdocstrings looks for the folder
def on_config(*_: Any, **__: Any) -> None:
    package = ROOT / "build" / "package" / "safefilter"
    shutil.rmtree(package, ignore_errors=True)
    shutil.copytree(ROOT / "safefilter", package)
    for folder in ("precompute", "envs", "demos"):
        shutil.copytree(ROOT / folder, package / folder)
