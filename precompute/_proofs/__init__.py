"""Find a proof, and check one. `checker.py` shares nothing with the search but the enclosures."""
