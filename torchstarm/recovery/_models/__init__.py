"""The models min ‖KDX‖_* + f(X). Each file holds a term f: how observed values are treated."""

from typing import NamedTuple

from torchstarm.recovery._models.exact import Exact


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
