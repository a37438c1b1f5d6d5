"""The inner loops of the search for a proof, as Python that is traced to machine code."""
