"""The models min ‖KDX‖_* + f(X). Each file holds a term f: how observed values are treated."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from torchstarm.recovery._models.exact import Exact
from torchstarm.recovery._models.noisy import Noisy
from torchstarm.recovery._models.outliers import Outliers

# What an operator calls each model: the public call that it serves, and its term.
_KINDS = {
    "exact": ("complete", Exact),
    "noisy": ("complete", Noisy),
    "outliers": ("robust_pca", Outliers),
}


class Model(NamedTuple):
    """What is minimised.

    Attributes:
        name: what warnings and the progress bar call it.
        level: the user's number for the term, such as the noise.
        smooth: the axes whose first differences D replace X in the norm.
    """

    name: str
    term: type[Exact] = Exact
    level: float = 0.0
    smooth: tuple[int, ...] = ()

    @classmethod
    def of(cls, kind: str, level: float, smooth: Sequence[int]) -> Self:
        return cls(*_KINDS[kind], level, tuple(smooth))
