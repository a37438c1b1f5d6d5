"""Pictures of environments. This imports pygame, so import it only to draw."""

import os

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

from safefilter.envs._drawing.renderer import Renderer
from safefilter.envs._drawing.window import has_display

__all__ = ["Renderer", "has_display"]
