"""Learning M from samples, by bilevel optimisation."""

import copy
import itertools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchstarm._inputs import TensorLike, check_choice, check_count, check_positive
from torchstarm._iterative.progress import Progress
from torchstarm._iterative.status import ConvergenceWarning
from torchstarm._warnings import warn
from torchstarm.kernels import precision
from torchstarm.nn import _samples
from torchstarm.nn._learnable import LearnableTransform
from torchstarm.nn._learning_curve import LearningCurve
from torchstarm.nn._solvers import BACKENDS, Completion
from torchstarm.nn._unrolled import UnrolledCompletion
from torchstarm.transforms import Transform, from_data
from torchstarm.transforms._transform import PerAxis, TransformLike, members_of

# Good row weights differ by orders of magnitude, while good rotations are fractions of a radian.
_WEIGHT_RATE_FACTOR = 3.0
# Gradients shrink fast as the error falls, so Adam has to forget their early size.
_ADAM_DECAYS = (0.8, 0.95)
# A validation costs about as much as a step, so this keeps it to a small part of the time.
_STEPS_PER_CHECK = 10
_MOST_HELD_OUT = 64


@precision.without_autocast
@torch.inference_mode(False)
def learn_transform(
    samples: TensorLike | Iterable[Any],
    *,
    observed: float = 0.3,
    initial: TransformLike = "dct",
    kind: str = "orthogonal",
    backend: str = "native",
    masks: str = "entries",
    loss: Callable[[Tensor, Any], Tensor] | None = None,
    validation: float | TensorLike | Iterable[Any] = 0.2,
    batch_size: int = 2,
    learning_rate: float = 0.04,
    patience: int = 10,
    tol: float = 1e-3,
    max_iter: int = 300,
    time_limit: float | None = None,
    warm_start: Transform | Sequence[Transform] | None = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> LearnableTransform | tuple[LearnableTransform, ...]:
    """The transform under which tensors like `samples` are completed best.

    Each step hides a random part of a few samples, completes them under M, and moves M by Adam to
    lower the relative error on what was hidden, differentiating through the completion.

    Args:
        samples: complete tensors `(count, n1, n2, n3)`, or an iterable of such batches, such as a
            `DataLoader`. It is read once, and no further than `max_iter` steps can use.
        observed: the fraction of each sample that the completion sees.
        initial: the M to start from, or `"data"` for U₃ᵀ of the training samples. A tuple of
            those learns one transform for each axis of samples `(count, n1, n2, n3, n4, …)`.
        kind: `"orthogonal"`, `"row_orthogonal"` or `"invertible"`, as for `LearnableTransform`.
        backend: `"native"` or `"cvxpylayers"`, as for `Completion`. `"unrolled"` is far quicker,
            and learns the M for an `UnrolledCompletion`, which need not suit `complete`.
        masks: whether `"entries"` or whole `"tubes"` are hidden.
        loss: `loss(batch, M)`, a scalar to lower in place of the completion error.
        validation: the fraction of the samples to hold out (at most 64), or samples of its own.
        batch_size: samples per step.
        learning_rate: Adam's first rate, which falls to zero along a cosine.
        patience: stop after this many validations, one every 10 steps, without a new best.
        tol: the tolerance of each completion, unless it is `"unrolled"`.
        max_iter: the largest number of steps.
        time_limit: seconds after which no further step starts.
        warm_start: an earlier result to go on from, in place of `initial`.
        generator: the source of the split, the order and the masks; by default torch's global one.
        progress: whether to show a bar; by default only on a terminal or in a notebook.

    Returns:
        The transform with the lowest validation loss, the initial one included. It is frozen
        (`requires_grad_()` thaws it), and its `history` is the `LearningCurve`. For a tuple of
        several it is a tuple, whose members all have that history.

    Examples:
        >>> samples = torch.randn(12, 6, 6, 1) * torch.tensor([1.0, -2, 3])
        >>> def error(batch, M):
        ...     return M(batch)[..., 1:].norm() / batch.norm()
        >>> M = ts.learn_transform(samples, loss=error, max_iter=100)
        >>> min(M.history.validation) < 0.05 < M.history.validation[0]
        True
    """
    started = time.monotonic()
    if not check_positive(observed, "observed") < 1:
        raise ValueError(f"observed must be a fraction in (0, 1), got {observed}")
    check_choice(masks, "masks", ("entries", "tubes"))
    check_choice(backend, "backend", (*BACKENDS, "unrolled"))
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of (batch, M), got {type(loss).__name__}")
    check_count(batch_size, "batch_size")
    check_count(patience, "patience")
    check_count(max_iter, "max_iter", minimum=0)
    check_positive(learning_rate, "learning_rate")
    check_positive(tol, "tol")
    seconds = math.inf if time_limit is None else check_positive(time_limit, "time_limit")

    starts = members_of(initial if warm_start is None else warm_start)
    most = max_iter * batch_size + _MOST_HELD_OUT
    data = _samples.gather(samples, "samples", most, 2 + len(starts))
    training, held_out = _samples.split(data, validation, _MOST_HELD_OUT, generator)
    members = tuple(
        _starting_transform(start, kind, training.movedim(axis, -1))
        for axis, start in enumerate(starts, 3)
    )
    M = members if len(members) > 1 else members[0]
    weights = [member.log_weights for member in members if member.log_weights is not None]
    is_convex = loss is None and backend != "unrolled"
    for each in weights if is_convex and masks == "tubes" else ():
        each.requires_grad_(False)  # they have no effect, so Adam would follow rounding

    def objective_on(batch: Tensor) -> Callable[[], Tensor]:
        if loss is not None:
            return lambda: _as_scalar(loss(batch, M))
        mask = _samples.random_mask(batch, observed, masks, generator)
        return lambda: _hidden_error(_completion(M, backend, tol, batch), batch, mask)

    objectives = map(objective_on, _samples.batches(training, batch_size, generator))
    in_time = itertools.takewhile(lambda _: time.monotonic() - started < seconds, objectives)
    with Progress("learn_transform", max_iter, progress) as bar:
        descent = _Descent(members, objective_on(held_out), learning_rate, max_iter)
        for objective in itertools.islice(in_time, max_iter):
            descent.step(objective)
            bar.advance(1, note=f"validation {descent.validation[-1]:.4g}")
            if descent.checks_since_best >= patience:
                break
    descent.finish()
    for each in weights if loss is None else ():
        each.sub_(each.mean())  # completion ignores their scale, so it drifts
    return M


class _Descent:
    """Adam on the transform of each axis, remembering the state with the lowest validation loss."""

    def __init__(
        self,
        members: Sequence[LearnableTransform],
        validate: Callable[[], Tensor],
        rate: float,
        steps: int,
    ) -> None:
        self._members, self.M, self._validate = members, PerAxis(members), validate
        groups = [{"params": [M.mixing for M in members], "lr": rate}]
        if weights := [M.log_weights for M in members if M.log_weights is not None]:
            groups.append({"params": weights, "lr": _WEIGHT_RATE_FACTOR * rate})
        self._optimiser = torch.optim.Adam(groups, betas=_ADAM_DECAYS)
        self._schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self._optimiser, max(steps, 1))
        self.training: list[float] = []
        self.steps: list[int] = []
        self.validation: list[float] = []
        self._skipped = 0
        self._check()
        if not math.isfinite(self.validation[0]):
            raise ValueError("the loss must be finite at the initial transform, but is not")

    @property
    def checks_since_best(self) -> int:
        return len(self.validation) - 1 - self.validation.index(min(self.validation))

    def step(self, objective: Callable[[], Tensor]) -> None:
        parameters = [parameter for parameter in self.M.parameters() if parameter.requires_grad]
        with torch.enable_grad():
            value = objective()
            if not value.requires_grad:
                raise ValueError("loss must be differentiable in M, but has no gradient")
            gradients = torch.autograd.grad(value, parameters)
        # A gradient of unit length keeps one odd batch, and the units of the loss, from mattering.
        length = float(torch.cat([gradient.flatten() for gradient in gradients]).norm())
        is_usable = 0 < length < math.inf
        self._skipped += not math.isfinite(length)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient / length if is_usable else None
        self._optimiser.step()
        self._schedule.step()
        self.training.append(value.item())
        if len(self.training) % _STEPS_PER_CHECK == 0:
            self._check()

    def finish(self) -> None:
        """Put the best state back, and freeze it."""
        if self.steps[-1] < len(self.training):
            self._check()
        if self._skipped:
            warn(
                f"learn_transform skipped {self._skipped} of {len(self.training)} steps, whose "
                "gradient was not finite. Check the loss, or lower learning_rate.",
                ConvergenceWarning,
            )
        self.M.load_state_dict(self._best)
        self.M.zero_grad()
        history = LearningCurve(tuple(self.training), tuple(self.steps), tuple(self.validation))
        for member in self._members:
            member.history = history
        self.M.requires_grad_(False)

    def _check(self) -> None:
        with torch.no_grad():
            value = float(self._validate())
        self.steps.append(len(self.training))
        self.validation.append(math.inf if math.isnan(value) else value)
        if self.checks_since_best == 0:
            self._best = copy.deepcopy(self.M.state_dict())


def _starting_transform(initial: TransformLike, kind: str, training: Tensor) -> LearnableTransform:
    if isinstance(initial, str) and initial == "data":
        initial = from_data(training)
    return LearnableTransform(initial, kind, n3=training.shape[-1]).to(training.device)


def _completion(M: TransformLike, backend: str, tol: float, batch: Tensor) -> nn.Module:
    if backend == "unrolled":
        return UnrolledCompletion(M, device=batch.device, dtype=torch.float32)
    return Completion(M, backend, tol=tol)


def _hidden_error(layer: nn.Module, batch: Tensor, mask: Tensor) -> Tensor:
    """‖X − Y‖ / ‖Y‖ over the hidden values of the whole batch."""
    batch = batch.to(precision.at_least_single(batch.dtype))
    batch = batch / (batch.abs().max().item() or 1)
    hidden = batch * ~mask
    return torch.linalg.vector_norm(layer(batch, mask) * ~mask - hidden) / (
        hidden.norm().item() or 1
    )


def _as_scalar(value: Any) -> Tensor:
    if not isinstance(value, Tensor) or value.is_complex():
        got = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"loss must return a real tensor, got {got}")
    return value.mean()
