"""Every public call that computes, in one table, and a way to run one forward and backward."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import torch
from sympy.abc import x

import torchstarm as ts
from torchstarm import linalg, nn, sdp, sos, symmetry, transforms

N, N3, TOL = 4, 4, 1e-4


class Call(NamedTuple):
    """`work(data)` gives a tensor or several, free of arbitrary signs."""

    work: Callable
    accuracy: float = 2e-5


class Data:
    """Fixed single-precision inputs. Those that a call uses become leaves of its graph."""

    def __init__(self, device):
        self.device, self.leaves = torch.device(device), {}

    def __getattr__(self, name):
        if name not in self.leaves:
            array = _arrays()[name]
            tensor = torch.tensor(array, device=self.device)
            self.leaves[name] = tensor.requires_grad_(tensor.is_floating_point())
        return self.leaves[name]

    def placed(self, module):
        """A module with fixed parameters, which become leaves too."""
        module = module.to(self.device)
        for name, parameter in module.named_parameters():
            with torch.no_grad():
                parameter.copy_(0.1 * _pattern(parameter))
            self.leaves[name] = parameter
        return module


@functools.cache
def _arrays():
    random = np.random.default_rng(0)
    A, B = random.standard_normal((2, N, N, N3))
    spike = np.eye(N)[..., None] * np.eye(N3)[0]
    mirrored = np.roll(A.transpose(1, 0, 2)[..., ::-1], 1, -1)
    arrays = {
        "A": A,
        "B": B,
        "tube": A[0, 0],
        "regular": A + 12 * spike,
        "positive": A + mirrored + 20 * spike,  # under the DFT
        "long": random.standard_normal((2, 2, 515)),
        "Q": np.linalg.qr(random.standard_normal((N3, N3)))[0],
        "oblique": np.eye(N3) + 0.2 * random.standard_normal((N3, N3)),
        "Y": np.einsum("ir,jr,kr->ijk", *(random.random((size, 2)) for size in (7, 6, N3))),
        "constraints": np.stack([spike, 0.1 * B]),
        "b": np.array([1.0, 0.0]),
        # One of two opposite bounds binds under any M, so their gradient is more than rounding.
        "G": np.multiply.outer([-0.2, 0.2], random.standard_normal((N, N, N3))),
        "h": np.array([0.01, 0.01]),
        "shift": np.roll(np.eye(N3), 1, 0)[None],
    }
    arrays["Y"] = arrays["Y"] + 0.1 * random.standard_normal((7, 6, N3))
    masks = {"entries": random.random((7, 6, N3)) < 0.8, "tubes": random.random((7, 6)) < 0.8}
    return {name: array.astype(np.float32) for name, array in arrays.items()} | masks


def _pattern(like):
    values = np.cos(np.arange(like.numel(), dtype=np.float32) ** 2).reshape(like.shape)
    return torch.from_numpy(values).to(like.device)


def evaluate(name, device, forward=contextlib.nullcontext):
    """The results of a call, then the gradients of a fixed combination of them."""
    data = Data(device)
    with forward():
        results = CALLS[name].work(data)
    results = [results] if isinstance(results, torch.Tensor) else list(results)
    assert all(result.device.type == data.device.type for result in results)
    terms = [(r * _pattern(r)).sum().real for r in results if r.requires_grad]
    if terms:
        sum(terms).backward()
    gradients = [leaf.grad for leaf in data.leaves.values() if leaf.grad is not None]
    return [tensor.detach().cpu() for tensor in results + gradients]


@functools.cache
def expected(name):
    return evaluate(name, "cpu")


def assert_as_usual(name, found, accuracy=None):
    """`found` has the results of a call, and its gradients unless autograd was off."""
    accuracy = accuracy or CALLS[name].accuracy
    for tensor, usual in zip(found, expected(name), strict=torch.is_grad_enabled()):
        first, second = (np.asarray(t.resolve_conj()).astype(complex) for t in (tensor, usual))
        assert first.shape == second.shape
        assert np.linalg.norm(first - second) <= accuracy * np.linalg.norm(second)


def _rebuilt(*factors):
    """The t-product, without the matrix products that a mode may round."""
    result, *others = (torch.fft.fft(factor) for factor in factors)
    for other in others:
        result = (result[:, :, None] * other).sum(1)
    return torch.fft.ifft(result).real


def _svd(d):
    U, S, Vh = linalg.svd(d.A, "dft")
    return S, _rebuilt(U, ts.diag_embed(S), Vh)


def _eigh(d):
    values, V = linalg.eigh(d.positive, "dft")
    return values, _rebuilt(V, ts.diag_embed(values), ts.adjoint(V, "dft"))


def _psd_factor(d):
    factor = linalg.psd_factor(d.positive, "dft")
    return _rebuilt(factor, ts.adjoint(factor, "dft"))


def _both_ways(T, A):
    return T(A), T.inverse(A)


def _completed(Y, mask, M, **options):
    result = ts.complete(Y, mask, M, tol=TOL, **options)
    return result.X, result.objective


def _separated(d):
    result = ts.robust_pca(d.Y, d.entries, "dft", tol=TOL)
    return result.low_rank, result.objective


def _solved(d, M="dct", sparse=False, **options):
    A = d.constraints.detach().to_sparse() if sparse else d.constraints
    result = sdp.solve(d.A, A, d.b, M, G=d.G, h=d.h, tol=TOL, **options)
    return result.X, result.y, result.S, result.value


def _solved_blocks(d):
    C, A = (d.A[..., 0], d.tube), (d.constraints[..., 0], d.constraints[:, 0, 0].abs())
    result = sdp.solve_blocks(sdp.BlockProblem((N, -N3), C, A, d.b), tol=TOL)
    return result.X[0], result.value


def _group(d):
    return symmetry.Representation(d.shift.detach())


def _learnable(kind, initial="dct"):
    return lambda d: d.placed(nn.LearnableTransform(initial, kind, n3=N3)).matrix


def _learned(d):
    samples = torch.stack([d.Y, d.Y.flip(0), d.Y.flip(1)]).detach()
    seeded = torch.Generator().manual_seed(0)
    return ts.learn_transform(samples, observed=0.8, max_iter=1, generator=seeded).matrix.detach()


def _on_the_host(work):
    """For results that live on the CPU whatever the device."""
    return lambda d: torch.as_tensor(work(), dtype=torch.float32, device="cpu").to(d.device)


_DIRECT = {
    "product[tuple]": lambda d: ts.product(
        d.A.reshape(1, 1, 4, 4, 4), d.B.reshape(1, 1, 4, 4, 4), ("dft", d.oblique, "dft")
    ),
    "product": lambda d: ts.product(d.A, d.B, "dct"),
    "product[matrix]": lambda d: ts.product(d.A, d.B, d.oblique),
    "product[complex]": lambda d: ts.product(d.A, d.B, torch.fft.fft(d.Q.detach(), dim=0)),
    "product[long]": lambda d: [ts.product(d.long, d.long, M) for M in ("dct", "haar", "dft")],
    "adjoint": lambda d: [ts.adjoint(d.A, M) for M in ("dft", d.Q)],
    "eye": lambda d: [ts.eye(N, N3, M, device=d.device) for M in ("dct", "dft", d.Q)],
    "inner": lambda d: ts.inner(d.A, d.B),
    "representative": lambda d: ts.representative(d.A, "dft"),
    "mode3": lambda d: ts.mode3(d.A, d.oblique),
    "facewise": lambda d: ts.facewise(d.A, d.B),
    "diag_embed": lambda d: ts.diag_embed(d.A[0]),
    **{
        f"transforms.{name}": lambda d, name=name: _both_ways(getattr(transforms, name)(N3), d.A)
        for name in ("identity", "dct", "dft", "haar")
    },
    "transforms.from_matrix": lambda d: _both_ways(transforms.from_matrix(d.oblique), d.A),
    "transforms.from_data": lambda d: transforms.from_data(d.Y, d.entries).matrix,
    "transforms.random_orthogonal": _on_the_host(
        lambda: transforms.random_orthogonal(N3).matrix.square().sum(0)
    ),
    "linalg.svd": _svd,
    "linalg.eigh": _eigh,
    "linalg.psd_factor": _psd_factor,
    "linalg.qr": lambda d: _rebuilt(*linalg.qr(d.A, "dft")),
    **{
        f"linalg.{name}": lambda d, name=name: getattr(linalg, name)(d.positive, "dft")
        for name in ("eigvalsh", "cholesky", "sqrtm", "is_psd", "principal_minors")
    },
    **{
        f"linalg.{name}": lambda d, name=name: getattr(linalg, name)(d.regular, "dft")
        for name in ("inv", "pinv", "det", "rank", "multirank")
    },
    **{
        f"linalg.{name}": lambda d, name=name: getattr(linalg, name)(d.A, d.Q)
        for name in ("svdvals", "nuclear_norm", "spectral_norm", "project_psd")
    },
    "linalg.is_square": lambda d: linalg.is_square(d.positive[0, 0], "dft"),
    "linalg.solve": lambda d: linalg.solve(d.regular, d.B, "dft"),
    "linalg.lstsq": lambda d: linalg.lstsq(d.regular[:, :3], d.B, "dft").solution,
    "linalg.shrink": lambda d: linalg.shrink(d.A, 1.0, "dft"),
    "linalg.low_rank": lambda d: linalg.low_rank(d.A, 2, "dct"),
    "linalg.compress": lambda d: linalg.compress(d.A, "dft", error=0.3).reconstruct(),
    "nn.Linear": lambda d: d.placed(nn.Linear(N, 3, "dft", n3=N3, device=d.device))(d.A),
    "nn.Linear[learned]": lambda d: d.placed(
        nn.Linear(N, 3, nn.LearnableTransform(d.Q), device=d.device)
    )(d.A),
    "nn.PSDProjection": lambda d: nn.PSDProjection("dct")(d.A),
    "nn.PSDProjection[learned]": lambda d: d.placed(
        nn.PSDProjection(nn.LearnableTransform("dct", n3=N3)).float()
    )(d.A),
    "nn.UnrolledCompletion": lambda d: nn.UnrolledCompletion("dct", device=d.device)(
        d.Y, d.entries
    ),
    "nn.UnrolledCompletion[learned]": lambda d: d.placed(
        nn.UnrolledCompletion(nn.LearnableTransform(d.Q, "invertible"), 2, device=d.device)
    )(d.Y, d.entries),
    "nn.LearnableTransform": _learnable("orthogonal"),
    "nn.LearnableTransform[dft]": _learnable("row_orthogonal", "dft"),
    "nn.LearnableTransform[invertible]": _learnable("invertible"),
    "symmetry.adapted_transform": lambda d: symmetry.adapted_transform(_group(d)).matrix,
    "symmetry.discover": lambda d: symmetry.discover((d.shift + d.shift.mT).detach()).tensors,
    "symmetry.equivariant_tubes": lambda d: symmetry.equivariant_tubes(_group(d), "dct"),
    "symmetry.is_equivariant": lambda d: symmetry.is_equivariant(d.A, _group(d), "dft"),
    "symmetry.project_equivariant": lambda d: symmetry.project_equivariant(d.A, _group(d), "dct"),
    "symmetry.regular": lambda d: symmetry.regular(_group(d)).generators,
    **{
        f"symmetry.{name}": lambda d, name=name: (
            getattr(symmetry, name)(_group(d), _group(d), independent=True).generators
        )
        for name in ("direct_sum", "tensor_product")
    },
    **{
        f"symmetry.{name}": _on_the_host(lambda name=name: getattr(symmetry, name)(N3).generators)
        for name in ("cyclic", "dihedral", "symmetric")
    },
}
_ITERATIVE = {
    "complete": lambda d: _completed(d.Y, d.tubes, "dft"),
    "complete[entries]": lambda d: _completed(d.Y, d.entries, d.Q),
    "complete[oblique]": lambda d: _completed(d.Y, d.entries, d.oblique),
    "complete[smooth]": lambda d: _completed(d.Y, d.entries, "dct", smooth=(0, 2), noise=0.05),
    "complete[subspace]": lambda d: _completed(d.Y, d.tubes, "dct", kernel="subspace"),
    "complete[smooth dft]": lambda d: _completed(d.Y.cfloat(), d.entries, "dft", smooth=(0,)),
    "complete[subspace dft]": lambda d: _completed(d.Y, d.tubes, "dft", kernel="subspace"),
    "complete[polynomial]": lambda d: _completed(d.Y, d.entries, "dft", kernel="polynomial"),
    "complete[tuple]": lambda d: _completed(
        *(each.unflatten(-1, (2, 2)) for each in (d.Y, d.entries)), ("dft", "dft")
    ),
    "robust_pca": _separated,
    "impute": lambda d: ts.impute(d.Y.detach(), d.entries, tol=1e-2).X,
    "sdp.solve": lambda d: _solved(d, d.Q),
    "sdp.solve[admm]": lambda d: _solved(d, "dft", method="admm"),
    "sdp.solve[polynomial]": lambda d: _solved(d, method="admm", kernel="polynomial"),
    "sdp.solve[interior_point]": lambda d: _solved(d, "dft", method="interior_point"),
    "sdp.solve[scs]": lambda d: _solved(d, method="scs"),
    "sdp.solve[sparse]": lambda d: _solved(d, sparse=True),
    "sdp.solve[symmetry]": lambda d: _solved(d, symmetry=_group(d)),
    "sdp.solve_blocks": _solved_blocks,
    "nn.Completion": lambda d: nn.Completion("dct", tol=TOL)(d.Y, d.entries),
    "nn.SDP": lambda d: nn.SDP("dct", tol=TOL)(d.A, d.constraints, d.b),
    "learn_transform": _learned,
    "sos.decompose": _on_the_host(lambda: sos.decompose(1 + x**2, [x], [[1]], tol=TOL).gram),
    "sos.lower_bound": _on_the_host(
        lambda: sos.lower_bound(x**4 - 2 * x**2 + 3, [x], [[1]], tol=TOL).value
    ),
}
# An answer is within about the square root of its gap, so two certified ones may differ by that.
CALLS = {name: Call(work) for name, work in _DIRECT.items()} | {
    name: Call(work, 2 * TOL**0.5) for name, work in _ITERATIVE.items()
}


def with_marks(names, *quick):
    """The names as test parameters. Of the iterative calls, only `quick` ones are not slow."""
    slow = set(_ITERATIVE) - set(quick)
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]
