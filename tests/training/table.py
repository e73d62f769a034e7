"""What a training script does to any layer, as checks on one `Case`.

To add a call, give it a `Case` in any test file here, and run that file's table:

    test_training = table({"complete": Case(calling(solve, "dct"), lambda: [Y, mask])})
"""

import copy
import warnings
from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch._subclasses import FakeTensorMode
from torch.func import functional_call, grad, jacrev, vmap
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

import torchstarm as ts
from tests import reference
from tests.devices.modes import Deterministic
from tests.reference import assert_close

N3 = 4


class Case(NamedTuple):
    """A module and its single-precision inputs.

    Attributes:
        build: makes the module, the same one after the same seed.
        inputs: draws new inputs from torch's global generator. The first is differentiated.
        accuracy: the relative difference allowed between two ways to one result.
        without: the names of checks that do not apply.
        quick: the names of the checks that are not marked slow.
    """

    build: Callable[[], nn.Module]
    inputs: Callable[[], list[torch.Tensor]]
    accuracy: float = 2e-4
    without: tuple[str, ...] = ()
    quick: tuple[str, ...] = ()


def _matrix(kind):
    return ts.transforms.from_matrix(reference.transform(kind, N3)[1])


# All are row-orthogonal, and all but "unitary" keep real tensors real.
TRANSFORMS = {
    "name": lambda: "dct",
    "dft": lambda: ts.transforms.dft(N3),
    "matrix": lambda: _matrix("orthogonal"),
    "fourier": lambda: _matrix("fourier_matrix"),
    "unitary": lambda: _matrix("unitary"),
    "learned": lambda: ts.nn.LearnableTransform("dct", "row_orthogonal", n3=N3),
    "learned dft": lambda: ts.nn.LearnableTransform("dft", n3=N3),
}


class _Calling(nn.Module):
    def __init__(self, function, M):
        super().__init__()
        self.function, self.M = function, M

    def forward(self, *inputs):
        return self.function(*inputs, self.M)


def calling(function, transform):
    """The `build` of a module that gives `function(*inputs, M)`, for a key of `TRANSFORMS`."""
    return lambda: _Calling(function, TRANSFORMS[transform]())


def trained(case):
    """The module with every parameter moved from where it starts."""
    torch.manual_seed(0)
    module = case.build()
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return module


def flat(outputs):
    parts = [torch.stack([t.real, t.imag]) if t.is_complex() else t for t in tree_leaves(outputs)]
    return torch.cat([part.flatten().float() for part in parts])


def loss(outputs):
    values = flat(outputs)
    return (values * torch.arange(len(values), device=values.device).square().cos()).sum()


def step(function, module, inputs):
    """The outputs, then the gradients for the first input and the parameters."""
    first = inputs[0].detach().requires_grad_()
    outputs = function(first, *inputs[1:])
    gradients = torch.autograd.grad(
        loss(outputs), [first, *module.parameters()], materialize_grads=True
    )
    return outputs, gradients


def assert_same(case, found, expected):
    kinds = [[(t.dtype, t.shape) for t in tree_leaves(each)] for each in (found, expected)]
    assert kinds[0] == kinds[1]
    assert_close(flat(found), flat(expected), case.accuracy)


def assert_same_step(case, function, module, inputs, usual=None):
    usual = usual or module
    for pair in zip(step(function, module, inputs), step(usual, usual, inputs), strict=True):
        assert_same(case, *pair)


def _functional(module):
    def function(first, parameters, *others):
        # With tied weights, torch does not put back those of a module that it meets twice.
        return functional_call(module, parameters, (first, *others), tie_weights=False)

    return function, {name: value.detach() for name, value in module.named_parameters()}


def _samples(case):
    samples = [case.inputs() for _ in range(2)]
    return samples, [torch.stack(each) for each in zip(*samples, strict=True)]


def _stacked(results):
    return [torch.stack(each) for each in zip(*map(tree_leaves, results), strict=True)]


def compiles_once(case, backend="aot_eager"):
    torch.compiler.reset()
    module, counter = trained(case), CompileCounterWithBackend(backend)
    compiled = torch.compile(module, backend=counter, fullgraph=True)
    for _ in range(2):
        assert_same_step(case, compiled, module, case.inputs())
        with torch.no_grad():
            for parameter in module.parameters():
                parameter *= 1.1
    assert counter.frame_count == 1


def exports(case):
    module = trained(case)
    exported, inputs = torch.export.export(module, tuple(case.inputs())).module(), case.inputs()
    assert_same(case, exported(*inputs), module(*inputs))


def has_functional_gradients(case):
    module, (first, *others) = trained(case), case.inputs()
    function, parameters = _functional(module)
    found = grad(lambda *at: loss(function(*at, *others)), (0, 1))(first, parameters)
    assert_same(case, found, step(module, module, [first, *others])[1])


def maps(case):
    """With gradients taken outside the map."""
    module, (_, batch) = trained(case), _samples(case)

    def looped(*batch):
        return _stacked(module(*sample) for sample in zip(*batch, strict=True))

    for pair in zip(step(vmap(module), module, batch), step(looped, module, batch), strict=True):
        assert_same(case, *pair)


def has_per_sample_gradients(case):
    module, (samples, (first, *others)) = trained(case), _samples(case)
    function, parameters = _functional(module)
    each = vmap(grad(lambda *at: loss(function(*at)), (0, 1)), (0, None, *(0 for _ in others)))
    expected = _stacked(step(module, module, sample)[1] for sample in samples)
    assert_same(case, each(first, parameters, *others), expected)


def has_a_jacobian(case):
    module, (first, *others) = trained(case), case.inputs()

    def some_outputs(first):
        return torch.stack([loss(part) for part in flat(module(first, *others)).chunk(3)])

    expected = torch.autograd.functional.jacobian(some_outputs, first)
    assert_same(case, jacrev(some_outputs)(first), expected)


def is_recomputed_once(case):
    module, calls = trained(case), []

    def counted(*inputs):
        calls.append(None)
        # The sine saves its input, so that even a linear call has to be run again.
        return flat(module(*inputs)).sin()

    def checkpointed(*inputs):
        return checkpoint(counted, *inputs, use_reentrant=False)

    inputs = case.inputs()
    found = step(checkpointed, module, inputs)
    assert len(calls) == 2
    assert_same(case, found, step(counted, module, inputs))


def trains_after_inference(case):
    module, inputs = trained(case), case.inputs()
    with torch.inference_mode():
        inferred = module(*inputs)
    assert_same(case, inferred, step(module, module, inputs)[0])


def gives_shapes_without_values(case):
    module, inputs = trained(case), case.inputs()
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        fake = module(*map(mode.from_tensor, inputs))
    meta = copy.deepcopy(module).to("meta")(*(each.to("meta") for each in inputs))
    kinds = [
        [(t.dtype, t.shape) for t in tree_leaves(each)] for each in (fake, meta, module(*inputs))
    ]
    assert kinds[0] == kinds[1] == kinds[2]


def survives_casts(case):
    module, inputs = trained(case), case.inputs()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Casting complex values to real")
        single = copy.deepcopy(module).to(torch.float32)
    assert_same(case, single(*inputs), module(*inputs))
    for dtype in (torch.bfloat16, torch.float16):
        narrow = copy.deepcopy(module).to(dtype)
        rounded = [each.to(dtype) if each.is_floating_point() else each for each in inputs]
        outputs, gradients = step(narrow, narrow, rounded)
        if not any(t.is_complex() for t in (*tree_leaves(outputs), *module.buffers())):
            assert all(t.dtype == dtype for t in tree_leaves(outputs))
        assert flat(gradients).isfinite().all()
        widened = [each.float() if each.is_floating_point() else each for each in rounded]
        assert_close(flat(outputs), flat(module(*widened)), max(0.05, case.accuracy))


def is_built_on_meta(case):
    def reset(module):
        torch.manual_seed(1)
        for part in module.modules():
            if hasattr(part, "reset_parameters"):
                part.reset_parameters()
        return module

    torch.manual_seed(0)
    with torch.device("meta"):
        within = case.build()
    usual, inputs = reset(case.build()), case.inputs()
    for empty in (within, trained(case).to("meta")):
        with Deterministic():  # which fills empty tensors with NaN
            module = reset(empty.to_empty(device="cpu"))
        assert_same_step(case, module, module, inputs, usual)


def is_deterministic(case):
    module, inputs = trained(case), case.inputs()
    with Deterministic():
        first, second = (flat(step(module, module, inputs)) for _ in range(2))
    assert torch.equal(first, second)
    assert_close(first, flat(step(module, module, inputs)), case.accuracy)


def _assert_restored(case, module, state):
    torch.manual_seed(0)
    fresh, inputs = case.build(), case.inputs()
    fresh.load_state_dict(state)
    assert_same(case, fresh(*inputs), module(*inputs))


def is_averaged(case):
    module = nn.Sequential(trained(case), nn.Linear(1, 1))  # torch needs a parameter to average
    average = AveragedModel(module, multi_avg_fn=get_ema_multi_avg_fn(0.9), use_buffers=True)
    state = module[0].state_dict()
    for _ in range(20):
        average.update_parameters(module)
        state = {key: 0.9 * state[key] + 0.1 * new for key, new in module[0].state_dict().items()}
    _assert_restored(case, module[0], average.module[0].state_dict())
    _assert_restored(case, module[0], state)


def is_saved_as_safetensors(case):
    from safetensors.torch import load, save

    module = trained(case)
    _assert_restored(case, module, load(save(module.state_dict())))


CHECKS = {
    check.__name__: check
    for check in (
        *(compiles_once, exports, has_functional_gradients, maps, has_per_sample_gradients),
        *(has_a_jacobian, is_recomputed_once, trains_after_inference, gives_shapes_without_values),
        *(survives_casts, is_built_on_meta, is_deterministic, is_averaged, is_saved_as_safetensors),
    )
}


def table(cases):
    """The test that runs every check on every one of the named cases."""
    rows = [
        pytest.param(
            case, check, id=f"{name}-{what}", marks=[pytest.mark.slow] * (what not in case.quick)
        )
        for name, case in cases.items()
        for what, check in CHECKS.items()
        if what not in case.without
    ]

    @pytest.mark.parametrize(("case", "check"), rows)
    def test(case, check):
        check(case)

    return test
