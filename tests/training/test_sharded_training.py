"""FSDP on two CPU processes trains as one process does."""

import copy

import pytest
import torch
from torch import nn

import torchstarm as ts
from tests import reference
from tests.reference import assert_close, random
from torchstarm.nn import Completion, LearnableTransform, Linear, PSDProjection


class Holes(nn.Module):
    def forward(self, x):
        return x.where(torch.arange(36).reshape(3, 3, 4) % 7 > 0, torch.nan)


def network(name="dct"):
    learned = LearnableTransform("dct", "row_orthogonal", n3=4, dtype=torch.float32)
    return nn.Sequential(
        Linear(3, 3, learned),
        PSDProjection(learned),
        Linear(3, 4, name, n3=4),
        Linear(4, 3, reference.transform("fourier_matrix", 4)[1]),
        Linear(3, 3, "dft", symmetry=ts.symmetry.cyclic(4)),
        Linear(3, 3, LearnableTransform("dft", "invertible", n3=4, dtype=torch.float32)),
        Holes(),
        Completion(LearnableTransform("dct", n3=4, dtype=torch.float32), tol=1e-5),
    )


def reset(model):
    torch.manual_seed(0)
    for module in model.modules():
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    return model


def train(model, x):
    optimiser = torch.optim.SGD(model.parameters(), 0.01)
    for _ in range(3):
        optimiser.zero_grad()
        (model(x) - x).square().mean().backward()
        optimiser.step()
    return model


def train_a_shard(rank, folder):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint import state_dict as states
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    def sharded(name="dct", **options):
        with torch.device("meta"):
            model = network(name)
        for part in (*model.to("meta")[2:], model):  # layers that share a transform stay together
            fully_shard(part, mesh=mesh, **options)
        return reset(model.to_empty(device="cpu"))

    torch.distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    mesh, x = init_device_mesh("cpu", (2,)), random(8, 3, 3, 4).float()
    alone, model = train(reset(network()), x), train(sharded(), x.chunk(2)[rank])
    assert_close(model(x), alone(x), 1e-4)

    whole = states.StateDictOptions(full_state_dict=True)
    state = states.get_model_state_dict(model, options=whole)
    (gathered := network()).load_state_dict(state)
    assert_close(gathered(x), alone(x), 1e-4)
    narrow = sharded(mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    states.set_model_state_dict(narrow, copy.copy(state), options=whole)
    assert_close(narrow(x).float(), alone(x), 0.1)

    def resume(model):
        state = states.get_model_state_dict(model)
        dcp.load(state, checkpoint_id=f"{folder}/checkpoint")
        states.set_model_state_dict(model, state)
        return model

    dcp.save(states.get_model_state_dict(model), checkpoint_id=f"{folder}/checkpoint")
    assert_close(resume(sharded())(x), alone(x), 1e-4)
    with pytest.raises(RuntimeError, match=r"'dct', but .* 'haar'"):
        resume(sharded("haar"))
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_shards_start_on_meta_train_like_one_process_and_resume(tmp_path):
    torch.multiprocessing.spawn(train_a_shard, (str(tmp_path),), nprocs=2)
