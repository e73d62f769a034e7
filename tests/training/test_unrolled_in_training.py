"""The unrolled completion layer."""

import pytest
import torch

from tests import reference
from tests.training.table import CHECKS, N3, TRANSFORMS, Case, compiles_once, table, trained
from torchstarm.nn import LearnableTransform, UnrolledCompletion

EAGER = tuple(set(CHECKS) - {"compiles_once", "exports", "gives_shapes_without_values"})
KINDS = {
    **{kind: TRANSFORMS[kind] for kind in ("name", "dft", "learned")},
    "oblique": lambda: reference.transform("invertible", N3)[1],
    "learned oblique": lambda: LearnableTransform("dct", "invertible", n3=N3),
}


def masked():
    return [torch.randn(2, 4, 5, N3), torch.rand(2, 4, 5, N3) < 0.6]


def with_nan():
    return [torch.randn(5, 4, N3).where(torch.rand(5, 4, N3) < 0.6, torch.nan)]


CASES = {
    kind: Case(
        lambda M=M: UnrolledCompletion(M(), 2),
        with_nan if kind == "dft" else masked,
        quick=EAGER if kind == "learned" else (),
    )
    for kind, M in KINDS.items()
}
test_training = table(CASES)


@pytest.mark.slow
def test_inductor_gives_the_eager_result():
    compiles_once(Case(lambda: UnrolledCompletion("dct", 1), masked), "inductor")


@pytest.mark.slow
def test_an_exported_layer_takes_any_batch_size():
    layer, batch = trained(CASES["learned"]), {0: torch.export.Dim.DYNAMIC}
    exported = torch.export.export(layer, tuple(masked()), dynamic_shapes=(batch, batch)).module()
    inputs = [torch.cat(parts) for parts in zip(masked(), masked(), masked(), strict=True)]
    reference.assert_close(exported(*inputs), layer(*inputs))


def train_a_shard(rank, folder):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    def build():
        return UnrolledCompletion(LearnableTransform("dct", n3=N3, dtype=torch.float32), 3)

    def train(layer, Y, mask):
        optimiser = torch.optim.SGD(layer.parameters(), 0.3)
        for _ in range(3):
            optimiser.zero_grad()
            (layer(Y, mask) - Y).square().mean().backward()
            optimiser.step()
        return layer

    torch.distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    torch.manual_seed(0)
    Y, mask = masked()
    sharded = fully_shard(build().to("meta"), mesh=init_device_mesh("cpu", (2,)))
    for module in sharded.to_empty(device="cpu").modules():
        module.reset_parameters()
    alone = train(build(), Y, mask)(Y, mask)
    reference.assert_close(train(sharded, Y[rank], mask[rank])(Y, mask), alone)
    assert (alone - build()(Y, mask)).norm() > 0.01 * alone.norm()
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_shards_train_like_one_process(tmp_path):
    torch.multiprocessing.spawn(train_a_shard, (str(tmp_path),), nprocs=2)
