"""Lower a quadratic form by moving the holes alone."""

from collections.abc import Callable

from torch import Tensor

from torchstarm._iterative.items import or_one
from torchstarm.kernels.portable import real_dot

_Operator = Callable[[Tensor], Tensor]


class ConjugateGradients:
    """Minimises ⟨X, `form`(X)⟩ in place where `free` is 1 (Hestenes and Stiefel, 1952)."""

    def __init__(
        self, X: Tensor, free: Tensor, form: _Operator, preconditioner: _Operator | None = None
    ) -> None:
        self.X, self.free, self.form, self.preconditioner = X, free, form, preconditioner
        self.residual = form(X).mul_(free).neg_()
        self.direction = self._descent().clone()
        self.size = real_dot(self.residual, self.direction)

    def step(self) -> None:
        image = self.form(self.direction).mul_(self.free)
        curvature = real_dot(self.direction, image)
        length = self.size / or_one(curvature) * (curvature > 0)
        self.X.addcmul_(self.direction, length)
        self.residual.addcmul_(image, length, value=-1)
        descent = self._descent()
        previous, self.size = self.size, real_dot(self.residual, descent)
        self.direction.mul_(self.size / or_one(previous)).add_(descent)

    def after(self, steps: int) -> Tensor:
        for _ in range(steps):
            self.step()
        return self.X

    def _descent(self) -> Tensor:
        if self.preconditioner is None:
            return self.residual
        return self.preconditioner(self.residual).mul_(self.free)
