"""`complete`, `robust_pca` and the completion layer."""

import copy
import pickle

import pytest
import torch
from torch.func import grad, vmap
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

import torchstarm as ts
from tests.reference import assert_close
from tests.training.table import N3, TRANSFORMS, Case, calling, compiles_once, table

# Low enough that a solve is the same whether a gradient is wanted or not.
TOL = 1e-5
SHAPE = (2, 5, 5, N3)


def entries():
    return [torch.randn(SHAPE), torch.rand(SHAPE) < 0.8]


def tubes():
    return [torch.randn(SHAPE), ~torch.eye(5, dtype=torch.bool)[torch.randperm(5)]]


def with_nan():
    Y, mask = entries()
    return [Y.where(mask, torch.nan)]


def completed(**options):
    def call(Y, mask, M):
        result = ts.complete(Y, mask, M, tol=TOL, **options)
        return result.X, result.objective.to(result.X.real.dtype)

    return call


def separated(Y, mask, M):
    result = ts.robust_pca(Y, mask, M, tol=TOL)
    return result.low_rank, result.sparse


def layer(kind):
    return lambda: ts.nn.Completion(TRANSFORMS[kind](), tol=TOL)


QUICK = ("compiles_once", "has_per_sample_gradients", "is_recomputed_once", "is_deterministic")
CASES = {
    "complete, name": Case(calling(completed(), "name"), tubes, 5e-3),
    "complete, unitary": Case(calling(completed(), "unitary"), entries, 5e-3),
    "complete, learned dft": Case(calling(completed(), "learned dft"), tubes, 5e-3),
    "complete, noise, learned": Case(calling(completed(noise=0.1), "learned"), entries, 5e-3),
    "complete, smooth, fourier": Case(calling(completed(smooth=0), "fourier"), entries, 5e-3),
    "robust_pca, dft": Case(calling(separated, "dft"), entries, 5e-3),
    "robust_pca, learned": Case(calling(separated, "learned"), entries, 5e-3),
    "Completion, matrix": Case(layer("matrix"), with_nan, 5e-3),
    "Completion, learned": Case(layer("learned"), entries, 5e-3, quick=QUICK),
}
test_training = table(CASES)


@pytest.mark.slow
def test_inductor_gives_the_eager_result():
    compiles_once(CASES["Completion, learned"], "inductor")


class Operators(TorchDispatchMode):
    """Records the calls of the library's own operators."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, arguments=(), keywords=None):
        if operator.namespace == "torchstarm":
            self.calls.append((operator, arguments))
        return operator(*arguments, **(keywords or {}))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["complete, name", "complete, unitary", "robust_pca, learned"])
def test_both_operators_pass_opcheck(name):
    (Y, mask), module = CASES[name].inputs(), CASES[name].build()
    with Operators() as seen:
        module(Y.requires_grad_(), mask)[0].abs().sum().backward()
    (forward, given), (backward, pulled) = seen.calls

    def leaves(arguments, count):
        tensors = [each.detach() if torch.is_tensor(each) else each for each in arguments]
        for tensor in filter(torch.is_tensor, tensors[:count]):
            tensor.requires_grad_()
        return tuple(tensors)

    torch.library.opcheck(forward, leaves(given, 2))
    torch.library.opcheck(backward, leaves(pulled, 0))


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_a_checkpoint_costs_exactly_one_more_solve(use_reentrant):
    (Y, mask), module = entries(), layer("learned")()
    with Operators() as seen:
        X = checkpoint(module, Y.requires_grad_(), mask, use_reentrant=use_reentrant)
        X.square().sum().backward()
    names = [operator.overloadpacket.__name__ for operator, _ in seen.calls]
    assert names == ["recover", "recover", "recover_backward"]


def test_the_layer_keeps_its_last_result_and_starts_from_it():
    (Y, mask), module = entries(), ts.nn.Completion(TRANSFORMS["learned"]())
    assert module.result is None
    cold, first = module(Y, mask), module.result
    assert first.status == ["optimal", "optimal"]
    assert torch.equal(first.X, cold)
    assert not first.X.requires_grad
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert twin.result is None

    assert_close(module(Y, mask, warm_start=first), cold, 1e-4)
    assert (5 * module.result.iterations <= first.iterations).all()
    with torch.no_grad():
        module.transform.mixing += 1e-3 * torch.randn_like(module.transform.mixing)
    warm, iterations = module(Y, mask, warm_start=first), module.result.iterations
    assert_close(warm, module(Y, mask), 1e-3)
    assert iterations.sum() < 0.75 * module.result.iterations.sum()


def test_an_activation_in_place_leaves_the_result_alone():
    (Y, mask), module = entries(), ts.nn.Completion("dct")
    module(Y.requires_grad_(), mask).relu_().sum().backward()
    assert torch.equal(module.result.X[mask], Y[mask])


@pytest.mark.parametrize("kind", [ts.nn.Completion, ts.nn.SDP])
def test_a_solver_layer_takes_device_and_dtype_and_no_misspelt_keyword(kind):
    matrix = ts.transforms.dct(N3).matrix
    assert kind(matrix, dtype=torch.float32).transform.matrix.dtype == torch.float32
    assert kind(matrix, device="meta").transform.matrix.is_meta
    with pytest.raises(TypeError, match=f"{kind.__name__}.*'toll'"):
        kind("dct", toll=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forward_mode_is_refused_with_advice():
    Y, mask = entries()
    with pytest.raises(NotImplementedError, match="use grad or jacrev"):
        torch.func.jvp(lambda Y: ts.complete(Y, mask).X, (Y,), (Y,))


def test_the_result_outlives_per_sample_gradients():
    (Y, mask), module = entries(), ts.nn.Completion("dct")
    vmap(grad(lambda Y, mask: module(Y, mask).sum()))(Y, mask)
    assert module.result.status == ["optimal", "optimal"]
    assert_close(module.result.X, ts.complete(Y, mask, tol=TOL).X, 1e-3)


@pytest.mark.slow
def test_a_compiled_layer_keeps_its_result_starts_warm_refuses_and_warns():
    torch.compiler.reset()
    (Y, mask), module = entries(), ts.nn.Completion("dct")
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True)
    compiled(Y, mask)
    first = module.result
    compiled(Y, mask, warm_start=first)
    assert module.result.status == ["optimal", "optimal"]
    assert (3 * module.result.iterations <= first.iterations).all()
    with pytest.raises(ValueError, match="finite"):
        compiled(Y * torch.inf, mask)
    hurried = torch.compile(ts.nn.Completion("dct", max_iter=2), backend="eager", fullgraph=True)
    with pytest.warns(ts.ConvergenceWarning, match="ran out"):
        hurried(Y, mask)
