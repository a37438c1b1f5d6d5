"""Where the package keeps what it can make again."""

import os
from pathlib import Path

import platformdirs


def cache_directory() -> Path:
    """The per-user cache, which may not exist yet and may not be writable."""
    return Path(os.environ.get("SAFEFILTER_CACHE") or platformdirs.user_cache_dir("safefilter"))
