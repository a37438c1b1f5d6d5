"""The search for a joint plan, compiled. `reference.py` is the same in NumPy.

The lanes hold `width` rows under each of `LANES / width` plans, so that they are well used by many
rows and by few. A constraint with more rows than that has several vectors of them.
"""
