"""Which holes a model cannot reach: those that nothing in its objective ties to an observed value.

M may split the slices into groups that it never mixes. Each group is then a problem of its own, and
in it the nuclear norm ties a row to a column only through a chain of observed values.
"""

import torch
from torch import Tensor

from torchstarm._warnings import warn
from torchstarm.transforms._order import tube_shape
from torchstarm.transforms._transform import TransformLike, members_of, name_or_matrix

# An entry of M below this share of its row and of its column carries nothing between slices.
_NEGLIGIBLE = 1e-6
_SMOOTH = "complete(..., smooth=(0, 1)) fills it from its neighbours"


def check_any_observed(observed: Tensor) -> None:
    """Refuse data with no observed value, and warn of batch items that have none."""
    empty = ~observed.flatten(-3).any(-1)
    if empty.numel() and empty.all():
        raise ValueError("nothing is observed: the mask must be true somewhere (true = observed)")
    if empty.any():
        first = tuple(empty.nonzero()[0].tolist())
        warn(f"nothing is observed in {int(empty.sum())} batch items, first {first}: they stay 0")


def check_coverage(observed: Tensor, smooth: tuple[int, ...], M: TransformLike) -> None:
    """`check_any_observed`, and a warning for each kind of hole that the model cannot reach."""
    slices, seen = _by_group(observed, _groups(observed, smooth, M))
    check_any_observed(seen)
    rows, columns = seen.any(-1), seen.any(-2)
    has_data = rows.any(-1, keepdim=True)

    def report(holes: Tensor, problem: str, remedy: str = _SMOOTH) -> None:
        """`holes` is `(..., groups, rows, columns)`, and `problem` may name the first of them."""
        if holes.any():
            *item, group, row, column = holes.nonzero()[0].tolist()
            where = f" in slice {int(slices[group])} or any that M ties to it" * (len(slices) > 1)
            where += f" in batch item {tuple(item)}" * bool(item)
            warn(
                f"{problem.format(row=row, column=column)}{where} ({int(holes.sum())} such in "
                f"all). This model cannot recover it; {remedy}."
            )

    unseen = ~has_data & has_data.any(-2, keepdim=True)
    report(unseen[..., None], "nothing is observed", "use an M that mixes slices, such as 'dct'")
    if 0 not in smooth:
        report((~rows & has_data)[..., None], "row {row} has no observed value")
    if 1 not in smooth:
        report((~columns & has_data)[..., None, :], "column {column} has no observed value")
    if 0 not in smooth and 1 not in smooth:
        holes = rows[..., None] & columns[..., None, :] & ~seen
        if smooth:  # differences along the tubes alone say nothing of a tube's level
            report(holes, "tube ({row}, {column}) has no observed value to set its level")
        else:
            of_rows, of_columns = _components(seen)
            holes &= of_rows[..., None] != of_columns[..., None, :]
            report(
                holes, "tube ({row}, {column}) has no chain of observed values from row to column"
            )


def _groups(observed: Tensor, smooth: tuple[int, ...], M: TransformLike) -> Tensor:
    """For each slice, the first of its group."""
    groups = torch.zeros(1, dtype=torch.long, device=observed.device)
    if observed.shape[-1] == 1:
        return groups
    # With differences along tubes alone, each line that they run along has a level of its own.
    is_by_lines = bool(smooth) and min(smooth) >= 2
    lengths = tube_shape(M, observed.shape[-1])
    for axis, (member, length) in enumerate(zip(members_of(M), lengths, strict=True), 2):
        member = "dct" if axis in smooth else "identity" if is_by_lines else name_or_matrix(member)
        groups = (groups[:, None] * length + _axis_groups(member, length).to(groups)).flatten()
    return groups


def _axis_groups(M: str | Tensor, length: int) -> Tensor:
    if isinstance(M, str):
        return torch.arange(length, device="cpu") * (M == "identity")
    sizes = M.detach().abs()
    sizes = sizes / sizes.amax(1, keepdim=True)
    return _components(sizes > _NEGLIGIBLE * sizes.amax(0))[1]


def _by_group(observed: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """The first slice of each group, and where each has any data: `(..., groups, n1, n2)`."""
    firsts, group = groups.unique(return_inverse=True)
    if len(firsts) == 1:
        return firsts, observed.any(-1).unsqueeze(-3)
    seen = observed.new_zeros(*observed.shape[:-3], len(firsts), *observed.shape[-3:-1])
    return firsts, seen.index_add_(-3, group, observed.movedim(-1, -3))


def _components(links: Tensor) -> tuple[Tensor, Tensor]:
    """Label each row and each column with the first column that a chain of links joins it to."""
    count = links.shape[-1]
    columns = torch.arange(count, dtype=torch.int32, device=links.device)
    barriers = (~links).int() * count
    while True:
        rows = barriers.maximum(columns[..., None, :]).amin(-1)
        columns, before = barriers.maximum(rows[..., None]).amin(-2).minimum(columns), columns
        if (columns == before).all():
            return rows, columns
