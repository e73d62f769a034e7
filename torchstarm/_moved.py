"""Where to find what a pickle names by a path that has since changed.

A pickle stores each class as its module and its name, and loading imports that module. Importing
this file adds a finder that answers for the old modules, whether or not they still exist.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# "old.module.Name": "present.module.Name", both within torchstarm. Rows are never removed.
MOVED: dict[str, str] = {
    "linalg._checks.SliceError": "kernels.refusals.SliceError",
    "nn._learn.LearningCurve": "nn._learning_curve.LearningCurve",
    "recovery._batch.Start": "recovery._results.Start",
    "recovery._complete.CompletionResult": "recovery._results.CompletionResult",
    "recovery._imputation.candidates.OnRoots": "recovery._imputation.models.roots.OnRoots",
    "recovery._imputation.harmonic.Harmonic": "recovery._imputation.models.harmonic.Harmonic",
    "recovery._imputation.nuclear.Plain": "recovery._imputation.models.nuclear.Plain",
    "recovery._imputation.nuclear.Refitted": "recovery._imputation.models.nuclear.Refitted",
    "recovery._imputation.search.Settings": "recovery._imputation.request.Settings",
    "recovery._imputation.shrinkage.Shrinkage": "recovery._imputation.models.shrinkage.Shrinkage",
    "recovery._robust_pca.RobustPCAResult": "recovery._results.RobustPCAResult",
    # A pickled `functools.partial`, or an object that holds one of these, names the function.
    "recovery._complete.complete": "recovery._api.complete",
    "recovery._robust_pca.robust_pca": "recovery._api.robust_pca",
    "sdp._problem.BlockProblem": "sdp._block_problem.BlockProblem",
    "sdp._solve.solve": "sdp._api.solve",
    "sdp._blocks.solve_blocks": "sdp._api.solve_blocks",
    "sdp._sdpa.read_sdpa": "sdp._bridges.sdpa.read_sdpa",
    "sos._polynomials.monomials": "sos._monomials.monomials",
    "sos._polynomials.polynomial": "sos._expressions.polynomial",
    "sos._programs.decompose": "sos._api.decompose",
    "sos._programs.lower_bound": "sos._api.lower_bound",
}


class _OldModules:
    """Finds and loads each module, and each package above one, that `MOVED` names on its left."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "torchstarm" or not any(old.startswith(f"{module}.") for old in MOVED):
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None or spec.loader is None:  # gone, or a folder of leftover caches
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        spec.loader.create_module = self.create_module  # still there, but without the class
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        def forward(name: str) -> Any:
            present = MOVED.get(f"{spec.name}.{name}".removeprefix("torchstarm."))
            if present is None:
                raise AttributeError(f"module {spec.name!r} has no attribute {name!r}")
            home, _, name = present.rpartition(".")
            return getattr(importlib.import_module(f"torchstarm.{home}"), name)

        module = ModuleType(spec.name)
        vars(module)["__getattr__"] = forward
        return module

    def exec_module(self, module: ModuleType) -> None:
        """A module that is gone has no code to run."""


sys.meta_path.insert(0, _OldModules())
