"""`import torchstarm` before torch: every name is there when it is first used."""

import subprocess
import sys

import pytest

import torchstarm as ts

FIRST_USES = {
    "star": "from torchstarm import *; complete, Status, learn_transform, transforms.dct",
    "attributes": "ts.algebra.product, ts.recovery, ts.transforms.dct, ts.io.load, ts.impute",
    "compiled": """
import torch
square = torch.compile(lambda A: ts.product(A, A, "identity"), fullgraph=True, backend="eager")
assert square(torch.ones(2, 2, 3)).eq(2).all()
""",
    "threads": """
from concurrent.futures import ThreadPoolExecutor
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda name: getattr(ts, name), ["complete", "product", "linalg", "impute"]))
""",
    "old pickle": r"""
import pickle
assert pickle.loads(b"ctorchstarm.recovery._complete\ncomplete\n.") is ts.complete
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("use", FIRST_USES)
def test_a_first_use_imports_what_it_needs(use):
    start = "import sys, torchstarm as ts; assert 'torch' not in sys.modules\n"
    command = [sys.executable, "-c", start + FIRST_USES[use]]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", ["absent", "__wrapped__", "__main__", "a.b", ""])
def test_an_unknown_name_is_an_attribute_error(name):
    assert not hasattr(ts, name)
