"""Pickle one of every public module, transform and result, with what each holds or gives.

Run it at a release, into a new file: `python -m tests.pickles.write tests/pickles/v2.zip`.
Each entry `kind/name.pt` is written by `torch.save`, and each `.pkl` by `pickle`.
"""

import dataclasses
import inspect
import io
import pickle
import sys
import zipfile

import sympy
import torch
from sympy.abc import x, y

import torchstarm as ts
from tests import reference
from tests.reference import random


def plain(value):
    """The public content of a result, in types that are not ours."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, sympy.Basic):
        return sympy.srepr(value)
    if callable(value):
        return value.__name__
    return str(value) if isinstance(value, str) else value


def matrix(kind):
    return torch.tensor(reference.transform(kind, 3)[1])


def learnable(name="dct", kind="row_orthogonal"):
    return ts.nn.LearnableTransform(matrix(name), kind)


def trace_program(*batch):
    C = random(*batch, 3, 3, 3)
    return C + ts.adjoint(C, "dct"), ts.eye(3, 3, "dct", dtype=C.dtype)[None], C.new_ones(1)


def block_problem(layout=torch.Tensor.clone):
    C = random(3, 3)
    A = [torch.eye(3, dtype=C.dtype)[None], C.new_ones(1, 2)]
    return ts.sdp.BlockProblem([3, -2], [C + C.T, random(2)], [*map(layout, A)], C.new_ones(1))


def modules():
    """Each with its inputs."""
    A, rep = random(3, 3, 3), ts.symmetry.symmetric(3)
    adapted = ts.symmetry.adapted_transform(rep)
    for name in ("identity", "dct", "dft", "haar", "random_orthogonal"):
        yield name, getattr(ts.transforms, name)(3), [A]
    yield "from_data", ts.transforms.from_data(A), [A]
    yield "from_matrix", ts.transforms.from_matrix(matrix("complex")), [A]
    yield "from_parameter", ts.transforms.from_matrix(torch.nn.Parameter(matrix("dct"))), [A]
    yield "adapted", adapted, [A]
    for kind in ("orthogonal", "row_orthogonal", "invertible"):
        for name in ("dct", "dft", "unitary"):
            yield f"{kind}_from_{name}", learnable(name, kind), [A]
    yield "learned", ts.learn_transform(random(5, 4, 4, 3), observed=0.6, max_iter=2), [A]
    yield "Linear_named", ts.nn.Linear(3, 2, "haar", n3=3), [A]
    yield "Linear_matrix", ts.nn.Linear(3, 2, matrix("invertible"), bias=False), [A]
    yield "Linear_equivariant", ts.nn.Linear(3, 2, adapted, symmetry=rep), [A]
    shared = learnable()
    model = torch.nn.Sequential(ts.nn.Linear(3, 3, shared), ts.nn.PSDProjection(shared))
    yield "Linear_then_PSDProjection", model, [A]
    for kind in ("row_orthogonal", "invertible"):
        layer = ts.nn.UnrolledCompletion(learnable(kind=kind), steps=3)
        yield f"UnrolledCompletion_{kind}", layer, [A, random(3, 3, 3, seed=3) > -0.4]
    for backend in ("native", "cvxpylayers"):
        layer = ts.nn.Completion(learnable(), backend, tol=1e-9)
        yield f"Completion_{backend}", layer, [A, random(3, 3, 3, seed=3) > -0.4]
        layer = ts.nn.SDP(learnable(), backend, sense="min", tol=1e-9, time_limit=600)
        yield f"SDP_{backend}", layer, trace_program()


def solves():
    """Calls that take a `warm_start`: the function, its arguments and its keywords."""
    Y = ts.product(random(2, 8, 1, 3), random(2, 1, 8, 3, seed=1), "dct")
    tubes, entries = random(8, 8, seed=2) > -0.7, random(8, 8, 3, seed=2) > -0.7
    yield "complete_tubes", "complete", [Y, tubes, "dft"], {}
    yield "complete_entries", "complete", [Y[0].float(), entries], {}
    yield "complete_smooth", "complete", [Y[0], entries], {"smooth": (0, 1), "noise": 0.01}
    yield "robust_pca", "robust_pca", [Y[0] + 5 * ~entries], {}
    scene = ts.datasets.generated_scene(12, 12, 4)
    varied = torch.stack([scene, (4 * scene).exp(), random(12, 12, 4).float().abs()])
    yield "impute_entries", "impute", [varied, random(12, 12, 4) > -0.5], {}
    yield "impute_tubes", "impute", [scene, random(12, 12) > -0.5], {}
    for method in ("auto", "admm", "scs"):
        yield f"sdp_{method}", "sdp.solve", [*trace_program(), "dct"], {"method": method}
    C, A, b = trace_program(2)
    bounded = {"G": random(1, 3, 3, 3, seed=1), "h": 0.1 * b, "sense": "min"}
    yield "sdp_batch_with_bounds", "sdp.solve", [C, A, b, "dft"], bounded
    yield "sdp_blocks", "sdp.solve_blocks", [block_problem()], {}
    yield "sdp_sparse_blocks", "sdp.solve_blocks", [block_problem(torch.Tensor.to_sparse)], {}
    yield "decompose", "sos.decompose", [(1 + x) ** 2 + x**2 + 1, [x], ts.transforms.haar(2)], {}
    yield "lower_bound", "sos.lower_bound", [x**4 - 2 * x**2 + y**2 + 3, [x, y], [[1]]], {}


def values():
    """Everything else that a call returns."""
    A, (C, trace, b) = random(3, 3, 3), trace_program()
    yield "statuses", list(ts.Status)
    yield "sdp_infeasible", ts.sdp.solve(C, trace, -b, "dct")
    yield "block_problem", block_problem()
    yield "form", ts.sdp.forms.nuclear_norm_min(A, "dct")
    yield "not_sos", ts.sos.decompose(x**2 - 1, [x], [[1]])
    yield "no_lower_bound", ts.sos.lower_bound(x**2 - y**2, [x, y], [[1]])
    yield "svd", ts.linalg.svd(A, "dct")
    yield "qr", ts.linalg.qr(A, "dct")
    yield "eigh", ts.linalg.eigh(C, "dct")
    yield "lstsq", ts.linalg.lstsq(A, C, "dct")
    yield "irreducibles", ts.symmetry.adapted_transform(ts.symmetry.cyclic(3)).irreducibles
    yield "learning_curve", ts.learn_transform(random(5, 4, 4, 3), max_iter=2).history


def others():
    """Objects that are known by what they do."""
    A = random(4, 4, 3)
    for name, M in (("named", "dft"), ("matrix", matrix("orthogonal"))):
        compressed = ts.linalg.compress(A, M, error=0.3)
        yield f"compressed_{name}", compressed, compressed.reconstruct()
    rep = ts.symmetry.dihedral(3)
    yield "representation", rep, ts.symmetry.equivariant_tubes(rep, "dct")
    yield "warning", ts.ConvergenceWarning("stalled"), "stalled"
    try:
        ts.linalg.inv(0 * A, "dct")
    except ValueError as error:
        yield "error", error, str(error)


def public(module=ts):
    """Every public function and class, by its public name. A `functools.partial` pickles one."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{path}", member) for path, member in public(value))
        else:
            yield name, value


def call(function, arguments, keywords):
    owner, _, name = function.rpartition(".")
    return getattr(getattr(ts, owner) if owner else ts, name)(*arguments, **keywords)


def entries():
    for name, module, inputs in modules():
        with torch.no_grad():
            for seed, parameter in enumerate(module.double().parameters()):
                parameter += 0.3 * random(*parameter.shape, seed=seed + 1)
            yield f"modules/{name}", (module, inputs, module(*inputs))
    for name, *request in solves():
        result = call(*request)
        yield f"results/{name}", (result, plain(result), request)
    for name, value in values():
        yield f"values/{name}", (value, plain(value))
    for name, *saved in others():
        yield f"others/{name}", tuple(saved)


if __name__ == "__main__":
    torch.manual_seed(0)
    everything = dict(entries())
    files = {"all.pkl": pickle.dumps({name: saved[0] for name, saved in everything.items()})}
    files["public.pkl"] = pickle.dumps(dict(public()))
    for name, saved in everything.items():
        torch.save(saved, buffer := io.BytesIO())
        files[f"{name}.pt"] = buffer.getvalue()
    with zipfile.ZipFile(sys.argv[1], "x") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
