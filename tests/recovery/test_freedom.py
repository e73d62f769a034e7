"""The early advice on the step size."""

import torch

from torchstarm.recovery._freedom import Freedom
from torchstarm.recovery._models.exact import Exact
from torchstarm.transforms._basis import Basis
from torchstarm.transforms._domain import Domain


def test_tau_rises_under_too_much_freedom_and_falls_only_while_too_little_grows():
    Y = torch.ones(4, 100, 100, 1)
    observed = (torch.arange(100) < 25).expand(1, 100, 100)[..., None]
    basis = Basis(Domain(1, Y.dtype, Y.dtype, Y.device))
    freedom = Freedom(Exact(Y * observed, observed, basis, 0), 100, 100)
    # A quarter of the entries call for the degrees of freedom of about rank 15.
    freedom.advice(torch.tensor([[30.0], [14], [3], [4]]))
    high, right, growing, settled = freedom.advice(torch.tensor([[30.0], [15], [4], [4]]))
    assert high > 1.5
    assert growing < 0.5
    assert right.isnan()
    assert settled.isnan()
