"""The versions of Numba and llvmlite that the compilers are known to work with.

Both are used below their stable interfaces, where a change can give wrong machine code in place of
an error. pyproject.toml has the same bounds, but pip lets a later install break them.
"""

import re
from types import ModuleType

from safefilter._errors import SafeFilterError

# The first supported release, and the first that is not.
SUPPORTED = {"numba": ((0, 62), (0, 69)), "llvmlite": ((0, 45), (0, 51))}


def requirement(name: str) -> str:
    """The bounds as pip writes them."""
    first, beyond = (".".join(map(str, release)) for release in SUPPORTED[name])
    return f"{name}>={first},<{beyond}"


def check_version(library: ModuleType) -> None:
    """Raise an error that gives the fix, unless `library` is within its bounds."""
    name, version = library.__name__, library.__version__
    first, beyond = SUPPORTED[name]
    if not first <= tuple(map(int, re.findall(r"\d+", version)[:2])) < beyond:
        raise SafeFilterError(
            f"{name} {version} is installed, which this safefilter does not support. "
            f'Run `pip install "{requirement(name)}"`, or upgrade safefilter'
        )
