"""Tell a plain Python interpreter from one that another program embeds."""

import os
import re
import sys

import psutil

_INTERPRETER_NAME = re.compile(r"python[\d.]*[dtw]*(\.exe)?", re.IGNORECASE)


def can_start_python() -> bool:
    """Whether running `sys.executable` is sure to start this same Python, and nothing else.

    In a simulator or a frozen application it may be empty, another Python, or the host program.
    """
    if not sys.executable or not sys.orig_argv or getattr(sys, "frozen", False):
        return False
    try:
        running = psutil.Process().exe()
        same = os.path.samefile(running, sys.executable)
    except (OSError, psutil.Error):
        return False
    return same and bool(_INTERPRETER_NAME.fullmatch(os.path.basename(running)))
