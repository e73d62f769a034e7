"""The kernels' source. A process of its own compiles it, and imports it without torch.

An entry point starts with its workspace and the length of that, in vectors. If it is too short, the
entry point does nothing and returns minus the length that it needs.
"""

LANES = 4
ENTRY_POINTS = (
    "cholesky_with_inverse",
    "lowest_eigenvalues",
    "eigh",
    "shrink",
    "scaled_gram",
    "weighted_gram",
    "follow_path",
    "sparse_schur",
)
