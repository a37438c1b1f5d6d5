"""What a proof is, and the enclosures that it rests on. `precompute/_proofs` finds and checks one.

`arithmetic`, `functions`, `evaluation` and `step` are written once, for any kind of number. On
NumPy arrays they are the reference, and on the tracer's lanes they become machine code.
"""
