"""The paper's own solver for one transformed slice."""

import cvxpy as cp
import numpy as np


def paper_slice(Y: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Step 2 of the paper's Algorithm 2, in cvxpy with SCS at its defaults."""
    n1, n2 = Y.shape
    block = cp.Variable((n1 + n2, n1 + n2), PSD=True)
    X = block[:n1, n1:]
    cp.Problem(cp.Minimize(cp.trace(block)), [X[mask] == Y[mask]]).solve(cp.SCS)
    return np.where(mask, Y, X.value)
