"""Enclosures and look-ups of cells, as Python that is traced to machine code."""
