"""Completion at a fixed cost: a few steps of the splitting, with constants that are learned."""

import torch
from torch import Tensor, nn

from torchstarm._inputs import TensorLike, check_count
from torchstarm.kernels import precision, ridge
from torchstarm.kernels.quadratic import energy, laplacian
from torchstarm.nn import _rough_fill
from torchstarm.nn._layers import Layer
from torchstarm.nn._learnable import LearnableTransform
from torchstarm.nn._rough_fill import ITEM, QUIET, TUBE
from torchstarm.transforms._frame import Frame, open_frame
from torchstarm.transforms._order import flatten_with_holes, unflatten
from torchstarm.transforms._transform import (
    MatrixTransform,
    NamedTransform,
    Transform,
    TransformLike,
    members_of,
    open_domain,
)

# Douglas–Rachford is stable under any mask for relaxations below 2.
_RELAXATION = 1.9
# Forgetting some of the multiplier damps the overshoot, which a few steps have no time to undo.
_MEMORY = 0.8
# White noise has singular values up to 2·√(longer side · variance); the shrink halves those at τ.
_THRESHOLD = 3.0
# A frame's mean counts for half when the means are spread by twice its standard error.
_DOUBT = 4.0
# Slices with less than this share of the data's variance are all equally weak.
_WEAKEST = 1e-4
# Under an oblique M: the steps of each tube's solve, and the share of its squared residual that
# counts as nothing.
_CONJUGATE_STEPS, _SOLVED = 4, 1e-6
# Rows of M whose cosines are below this are taken as orthogonal.
_SQUARE = 1e-3


class UnrolledCompletion(Layer):
    """A few steps of the splitting behind `ts.complete`, each with constants of its own to learn.

    The cost is fixed, and there is no certificate. Each item is centred, scaled and filled roughly.
    Then, from that X and a multiplier W = 0, each Douglas–Rachford step is

        W ← mask · (relaxation · (Y − X) + memory · W)
        Z ← X + W
        X ← shrink(smooth(Z), τ)
        W ← Z − X

    where `shrink` damps the singular values below τ in each transformed slice, and τ follows the
    size of W. If the rows of M are oblique, W also fills the holes, so that its slices are least.

    The result is `a·X + b` for `a·Y + b`, so the data may be in any units. Learning the constants
    of an unrolled method is due to Gregor and LeCun (ICML 2010).

    Args:
        M: a name, a matrix or a `Transform`; or a tuple of those, as for `ts.complete`. A
            `LearnableTransform` is trained with the layer.
        steps: how many steps to take.
        device: where the parameters live.
        dtype: their type, which is also that of the steps, though they take at least single
            precision. The result has the type of Y.

    Attributes:
        log_threshold: `(steps,)`. Like all parameters, it starts at zero, where the layer already
            fills sensibly. This and the next two are logarithms of factors on the defaults.
        log_relaxation: `(steps,)`.
        log_memory: `(steps,)`.
        contrast: `(steps,)`, how far τ falls in strong slices and rises in weak ones.
        smoothing: `(steps, 2)`, the pull towards neighbouring rows and columns.
        centring: `(2,)`, how much less the first fill trusts the means of frames and of tubes.

    Examples:
        >>> truth = ts.product(torch.randn(20, 1, 4), torch.randn(1, 20, 4), "dct")
        >>> layer = ts.nn.UnrolledCompletion("dct")
        >>> error = (layer(truth, torch.rand(20, 20, 4) < 0.6) - truth).norm() / truth.norm()
        >>> bool(error < 0.1)
        True
        >>> error.backward()
        >>> layer.log_threshold.grad.shape
        torch.Size([6])
    """

    def __init__(
        self,
        M: TransformLike,
        steps: int = 6,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(M, device=device)
        self.steps = check_count(steps, "steps")
        like = torch.empty(0, device=device, dtype=dtype)
        if not like.is_floating_point():
            raise TypeError(f"dtype must be a real floating type, got {dtype}")

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(like.new_zeros(shape))

        self.log_threshold, self.log_relaxation = zeros(self.steps), zeros(self.steps)
        self.log_memory, self.contrast = zeros(self.steps), zeros(self.steps)
        self.smoothing, self.centring = zeros(self.steps, 2), zeros(2)
        self._is_oblique = any(map(_may_be_oblique, members_of(self.transform)))
        self.register_load_state_dict_post_hook(_judge_loaded_transform)

    def reset_parameters(self) -> None:
        """Go back to the untrained layer. The transform is left as it is."""
        for parameter in self.parameters(recurse=False):
            nn.init.zeros_(parameter)

    @precision.without_autocast
    def forward(self, Y: TensorLike, mask: TensorLike | None = None) -> Tensor:
        """Complete `(..., n1, n2, n3)`. The mask is true where observed, as for `ts.complete`."""
        given, observed, M = flatten_with_holes(Y, mask, self.transform)
        real = precision.reliable(self.centring.dtype, given.device)
        working = precision.complex_of(real) if given.is_complex() else real
        frame = open_frame(M, given.shape[-1], working, given.device, self._is_oblique)
        if given.numel() == 0:
            return unflatten(given, M)
        seen = observed.to(real).expand(given.shape)
        # An offset may need all of the data's own precision, so it goes before they are rounded.
        data = given.to(torch.promote_types(given.dtype, working))
        peak, mean, reach = _rough_fill.units(data.detach(), seen)
        data = seen * ((data / peak - mean) / reach).to(working)

        frame_doubt, tube_doubt = self.centring.to(real)
        levels = _rough_fill.levels(data, seen, _DOUBT * frame_doubt.exp())
        data = seen * (data - levels)
        spread = _rough_fill.deviation(data, seen, ITEM)
        data = data / spread

        X = self._split(data, seen, (1 - tube_doubt) * _rough_fill.tube_fill(data, seen), frame)
        X = peak * ((1 - seen) * (mean + reach * (levels + spread * X)))
        return unflatten(given + X.to(given.dtype), M)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, steps={self.steps}".lstrip(", ")

    def _split(self, Y: Tensor, seen: Tensor, X: Tensor, frame: Frame) -> Tensor:
        """The steps from X, for a Y of mean 0 and variance 1."""
        steps = zip(
            _THRESHOLD * self.log_threshold.to(seen).exp(),
            _RELAXATION * self.log_relaxation.to(seen).exp(),
            _MEMORY * self.log_memory.to(seen).exp(),
            self.contrast.to(seen),
            self.smoothing.to(seen),
            strict=True,
        )
        Z, entries = X, Y.shape[-3] * Y.shape[-2] * Y.shape[-1]
        for threshold, relaxation, memory, contrast, smoothing in steps:
            wanted = seen * torch.addcmul(relaxation * (Y - X), memory, Z - X)
            W, size = _least_move(wanted, seen, frame)
            Z = X + W
            noise = threshold**2 * (size[..., 0, 0] / entries + QUIET)
            X = _shrunk(_smoothed(Z, smoothing), frame, noise, contrast)
        return X


def _may_be_oblique(M: str | Transform) -> bool:
    """Whether the rows of M may fail to be orthogonal, now or after training."""
    if isinstance(M, str | NamedTransform):
        return False
    if isinstance(M, LearnableTransform):
        return M.kind == "invertible"
    matrix = M.matrix
    if not isinstance(M, MatrixTransform) or isinstance(matrix, nn.Parameter):
        return True
    if matrix.requires_grad or matrix.is_meta:
        return True
    return not open_domain(M, M.n3, matrix.dtype, matrix.device).is_row_orthogonal(_SQUARE)


def _judge_loaded_transform(layer: UnrolledCompletion, _: object) -> None:
    layer._is_oblique = any(map(_may_be_oblique, members_of(layer.transform)))


def _least_move(wanted: Tensor, seen: Tensor, frame: Frame) -> tuple[Tensor, Tensor]:
    """The W with the smallest slices that is `wanted` where seen, and their energy.

    If the rows of M are oblique, conjugate gradients approach it in each tube. They never
    overshoot, so stopping early keeps the splitting stable.
    """
    if frame.covariance is None:
        return wanted, energy(wanted, ITEM)
    residual = direction = wanted
    size = energy(wanted, TUBE)
    negligible = _SOLVED * size + QUIET
    W, spent = torch.zeros_like(wanted), torch.zeros_like(size)
    for _ in range(_CONJUGATE_STEPS):
        image = frame.covariance(direction)
        rate = size / ((direction.conj() * image).real.sum(-1, keepdim=True).abs() + negligible)
        W, spent = W + rate * image, spent + rate * size
        residual = residual - rate * seen * image
        size, before = energy(residual, TUBE), size
        direction = residual + size / (before + negligible) * direction
    return W, spent.sum(ITEM, keepdim=True)


def _smoothed(Z: Tensor, amounts: Tensor) -> Tensor:
    """A step of diffusion between rows and between columns."""
    by_rows, by_columns = amounts / 4
    return Z.addcmul(by_rows, laplacian(Z, -3)).addcmul(by_columns, laplacian(Z, -2))


def _shrunk(Z: Tensor, frame: Frame, noise: Tensor, contrast: Tensor) -> Tensor:
    """Z less the tail of each slice. τ is that for white noise of variance `noise`."""
    slices = frame.analyse(Z)
    n1, n2 = slices.shape[-2:]
    energies = energy(slices, (-2, -1))[..., 0, 0]
    strengths = energies / (n1 * n2 * frame.length**2) + _WEAKEST
    squared_tau = max(n1, n2) * noise * (frame.weights * frame.length) ** 2 / strengths**contrast
    return Z - frame.synthesise(ridge.tail(slices, squared_tau + ridge.LEAST * energies))
