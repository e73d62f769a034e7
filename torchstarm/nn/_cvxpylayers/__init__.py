"""The reference back end: the same problems in cvxpy, solved by SCS and differentiated by diffcp.

Whatever depends on M is computed in torch and enters as a parameter. So each problem is DPP, is
built once per shape, and passes gradients on to M. It shares no code with the native solvers.
"""

from torchstarm.nn._cvxpylayers.completion import complete
from torchstarm.nn._cvxpylayers.scs import Limits
from torchstarm.nn._cvxpylayers.sdp import solve_sdp

__all__ = ["Limits", "complete", "solve_sdp"]
