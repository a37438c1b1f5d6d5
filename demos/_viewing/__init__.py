"""The parts of the viewer: its picture, its keys and its recordings."""

import safefilter.envs._drawing  # noqa: F401  (silences pygame's greeting before it is imported)
