"""Compiled CPU kernels for small blocks: a faster route to what the torch operators compute.

`blocks` and `programs` call them on tensors, `library` decides when they are worth having,
`builder` gets their machine code, and `source` is what Numba compiles.
"""
