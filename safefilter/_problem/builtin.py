"""The problems that ship with the package."""

from importlib.util import find_spec
from pathlib import Path


def builtin_files() -> dict[str, Path]:
    """Each built-in's file by name, found without importing the environments."""
    package = find_spec("safefilter.envs")
    folders = (package and package.submodule_search_locations) or []
    paths = [path for folder in folders for path in Path(folder, "problems").glob("*.toml")]
    return {path.stem: path for path in sorted(paths)}


def builtin_names() -> tuple[str, ...]:
    return tuple(builtin_files())
