"""The differentiable calls of the algebra, the transforms and `linalg`."""

import itertools

import torch

import torchstarm as ts
from tests.training.table import N3, TRANSFORMS, Case, calling, table
from torchstarm import linalg


def gram(A, M):
    return ts.product(A, ts.adjoint(A, M), M)


def definite(A, M):
    wide = A.to(torch.promote_types(A.dtype, torch.float32))
    G = gram(wide, M) + 4 * ts.eye(3, N3, M, dtype=wide.dtype, device=A.device)
    return G if G.is_complex() else G.to(A.dtype)


def rebuilt_from_svd(A, M):
    U, S, Vh = linalg.svd(A, M)
    return S, ts.product(U[:, :1], Vh[:1], M)


def rebuilt_from_eigh(A, M):
    values, V = linalg.eigh(definite(A, M), M)
    return values, gram(V[:, :1], M)


def both_ways(A, M):
    T = ts.transforms.dct(N3) if isinstance(M, str) else M
    return T(A), T.inverse(A)


CALLS = {
    "product": lambda A, M: ts.product(torch.stack([A, A.sin()]), A[None], M),
    "adjoint": ts.adjoint,
    "representative": ts.representative,
    "without M": lambda A, M: (
        *(ts.facewise(A, A), ts.inner(A, A.sin()), ts.mode3(A, A[0]), ts.diag_embed(A[0])),
    ),
    "Transform": both_ways,
    "svd": rebuilt_from_svd,
    "eigh": rebuilt_from_eigh,
    "qr": lambda A, M: tuple(linalg.qr(A, M)),
    "psd_factor": lambda A, M: gram(linalg.psd_factor(definite(A, M), M), M),
    "solve": lambda A, M: linalg.solve(definite(A, M), A, M),
    "lstsq": lambda A, M: tuple(linalg.lstsq(A[:, :2], A.sin(), M))[:2],
    "shrink": lambda A, M: (linalg.shrink(A, 0.5, M), linalg.shrink(A[:2], A.abs().mean(), M)),
    "low_rank": lambda A, M: linalg.low_rank(A, 2, M),
    **{
        name: getattr(linalg, name)
        for name in ("svdvals", "nuclear_norm", "spectral_norm", "project_psd", "det")
    },
    **{
        name: lambda A, M, name=name: getattr(linalg, name)(definite(A, M), M)
        for name in ("eigvalsh", "cholesky", "sqrtm", "inv", "pinv", "principal_minors")
    },
}
# These concern the transform alone, whatever is called with it.
OF_THE_STATE = ("is_built_on_meta", "is_averaged", "is_saved_as_safetensors")
QUICK = ("maps",)


def cases():
    """Each call has a fixed and a learned M, in turn of each kind. `Transform` has them all."""
    fixed = itertools.cycle(kind for kind in TRANSFORMS if "learned" not in kind)
    learned = itertools.cycle(kind for kind in TRANSFORMS if "learned" in kind)
    for name, call in CALLS.items():
        kinds = TRANSFORMS if name == "Transform" else (next(fixed), next(learned))
        for kind in kinds:
            without = () if name == "Transform" else OF_THE_STATE
            without += ("exports",) * ("learned" in kind)  # the layers export those
            quick = QUICK if "learned" not in kind else ()
            case = Case(calling(call, kind), lambda: [torch.randn(3, 3, N3)], 2e-4, without, quick)
            yield f"{name}, {kind}", case


test_training = table(dict(cases()))
