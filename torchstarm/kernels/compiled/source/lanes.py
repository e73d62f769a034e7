"""Numba types for a vector register of doubles, and pointers to them.

Each lane holds the same entry of another matrix, so an algorithm is written as for one matrix, with
`where` for its branches. LLVM splits the vectors on a CPU whose registers are narrower.
"""

import operator
import os
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from . import LANES

# The source is compiled once for real entries and once for complex ones.
PARTS = 2 if os.environ.get("TORCHSTARM_ENTRIES") == "complex" else 1

# With no wrappers and no runtime, the code needs nothing of Numba once it is compiled.
_BARE: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
kernel = njit(error_model="numpy", **_BARE)

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


class _Value(types.Type):
    def __init__(self, name: str, layout: ir.Type, target: Any = None) -> None:
        super().__init__(name)
        self.layout, self.target = layout, target


@register_model(_Value)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Value) -> None:
        super().__init__(manager, kind, kind.layout)


def _pointer(target: types.Type, layout: ir.Type) -> _Value:
    return _Value(f"{target}_pointer", layout.as_pointer(), target)


_real, _complex = _Value("real", _VECTOR), _Value("complex", ir.ArrayType(_VECTOR, 2))
_mask = _Value("mask", ir.VectorType(ir.IntType(1), LANES))
_number = _complex if PARTS == 2 else _real
_reals, _numbers = _pointer(_real, _VECTOR), _pointer(_number, _number.layout)
_doubles = _pointer(types.float64, ir.DoubleType())
_integers = _pointer(types.int64, ir.IntType(64))

Real = Annotated[Any, _real]
Number = Annotated[Any, _number]
Mask = Annotated[Any, _mask]
Reals = Annotated[Any, _reals]
Numbers = Annotated[Any, _numbers]
Doubles = Annotated[Any, _doubles]
Integers = Annotated[Any, _integers]


def _primitive(typer: Callable[..., Any], *names: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` the code of the operators `names`, or of a new function.

    `typer` gives the type of the result from those of the arguments, or None if it does not apply.
    """

    def register(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def widened(value: Any, kind: Any) -> Any:
                if isinstance(kind, types.Number) and not _is_pointer(signature.args[0]):
                    return _splat(builder, context.cast(builder, value, kind, types.float64))
                return value

            result = emit(builder, *map(widened, values, signature.args))
            return context.get_dummy_value() if result is None else result

        count = typer.__code__.co_argcount
        for name in names or (emit,):
            type_callable(name)(lambda context: typer)
        if not names:
            lower_builtin(emit, *[types.Any] * count)(lower)
        for name in names:
            lower_builtin(name, _Value, *[types.Any] * (count - 1))(lower)
            if count == 2:
                lower_builtin(name, types.Number, _Value)(lower)
        return emit

    return register


def _is_pointer(kind: Any) -> bool:
    return isinstance(kind, _Value) and kind.target is not None


def _widest(*kinds: Any) -> Any:
    return _complex if _complex in kinds else _real if _real in kinds else None


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
    return _shuffled(builder, first, [0] * LANES)


def _shuffled(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.VectorType(_INDEX, LANES)(order))


def _parts(builder: Any, value: Any) -> list[Any]:
    return [value] if value.type == _VECTOR else [builder.extract_value(value, k) for k in (0, 1)]


def _joined(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _by_part(builder: Any, work: Callable[..., Any], *values: Any) -> Any:
    """`work` on the real parts and on the imaginary ones, which are zero for a `Real`."""
    split = [_parts(builder, value) for value in values]
    padded = [[*parts, _VECTOR(None)][: max(map(len, split))] for parts in split]
    return _joined(builder, list(map(work, *padded)))


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, values)


_FUSED = ("contract",)


@_primitive(lambda a, b: a if _is_pointer(a) else _widest(a, b), operator.add, operator.iadd)
def _add(builder: Any, a: Any, b: Any) -> Any:
    if isinstance(b.type, ir.IntType):
        return builder.gep(a, [b])
    return _by_part(builder, lambda p, q: builder.fadd(p, q, flags=_FUSED), a, b)


@_primitive(lambda a, b: _widest(a, b), operator.sub, operator.isub)
def _subtract(builder: Any, a: Any, b: Any) -> Any:
    return _by_part(builder, lambda p, q: builder.fsub(p, q, flags=_FUSED), a, b)


@_primitive(lambda a: _widest(a), operator.neg)
def _negate(builder: Any, a: Any) -> Any:
    return _by_part(builder, builder.fneg, a)


@_primitive(lambda a, b: _widest(a, b), operator.mul, operator.imul)
def _multiply(builder: Any, a: Any, b: Any) -> Any:
    terms = [
        builder.fmul(p, q, flags=_FUSED) for p in _parts(builder, a) for q in _parts(builder, b)
    ]
    if len(terms) == 4:
        terms = [_subtract(builder, terms[0], terms[3]), _add(builder, terms[1], terms[2])]
    return _joined(builder, terms)


@_primitive(lambda a, b: None if b == _complex else _widest(a, b), operator.truediv)
def _divide(builder: Any, a: Any, b: Any) -> Any:
    return _by_part(builder, lambda part: builder.fdiv(part, b), a)


def _comparison(name: Any, sign: str) -> None:
    compare = _primitive(lambda a, b: _mask if _widest(a, b) == _real else None, name)
    compare(lambda builder, a, b: builder.fcmp_ordered(sign, a, b))


_comparison(operator.lt, "<")
_comparison(operator.gt, ">")


@_primitive(lambda a, b: _mask if a == _mask else None, operator.and_, operator.iand)
def _both(builder: Any, a: Any, b: Any) -> Any:
    return builder.and_(a, b)


@_primitive(lambda a: _mask if a == _mask else None, operator.invert)
def _not(builder: Any, a: Any) -> Any:
    return builder.not_(a)


@_primitive(
    lambda pointer, index: pointer.target if _is_pointer(pointer) else None, operator.getitem
)
def _load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(builder.gep(pointer, [index]))


@_primitive(lambda a, index, value: types.none if _is_pointer(a) else None, operator.setitem)
def _store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(value, builder.gep(pointer, [index]))


@_primitive(lambda a: _real)
def real(builder: Any, a: Any) -> Any:
    """The real part of a number, or a scalar in every lane."""
    return _parts(builder, a)[0]


@_primitive(lambda a, like: like.target)
def entry(builder: Any, a: Any, like: Any) -> Any:
    """A real value as an entry of the array `like`."""
    return a if like.type == _reals.layout else _joined(builder, [a, _VECTOR(None)])


@_primitive(lambda a: a)
def conj(builder: Any, a: Any) -> Any:
    first, *rest = _parts(builder, a)
    return _joined(builder, [first, *map(builder.fneg, rest)])


@_primitive(lambda total, a, b: total)
def add_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a·conj(b), in fused operations."""
    sums, p, q = (_parts(builder, value) for value in (total, a, b))
    sums = [_llvm(builder, "fmuladd", part, q[0], to) for part, to in zip(p, sums, strict=True)]
    if len(sums) == 2:
        sums[0] = _llvm(builder, "fmuladd", p[1], q[1], sums[0])
        sums[1] = _llvm(builder, "fmuladd", builder.fneg(p[0]), q[1], sums[1])
    return _joined(builder, sums)


@_primitive(lambda a: _real)
def square(builder: Any, a: Any) -> Any:
    """|a|²."""
    first, *rest = (_multiply(builder, part, part) for part in _parts(builder, a))
    return _add(builder, first, *rest) if rest else first


@_primitive(lambda a: _real)
def sqrt(builder: Any, a: Any) -> Any:
    return _llvm(builder, "sqrt", a)


@_primitive(lambda a: _real)
def absolute(builder: Any, a: Any) -> Any:
    return _llvm(builder, "fabs", a)


@_primitive(lambda a, b: _real)
def power(builder: Any, a: Any, b: Any) -> Any:
    return _llvm(builder, "pow", a, b)


@_primitive(lambda a, b: _real)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """a, unless b is larger: NaN is passed on only from a."""
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


@_primitive(lambda a, b: _real)
def smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", b, a), b, a)


@_primitive(lambda mask, a, b: _widest(a, b, _real))
def where(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    return _by_part(builder, lambda p, q: builder.select(mask, p, q), a, b)


@_primitive(lambda mask: types.boolean)
def any_lane(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


@_primitive(lambda a: _real)
def swap_neighbours(builder: Any, a: Any) -> Any:
    return _shuffled(builder, a, [lane ^ 1 for lane in range(LANES)])


@_primitive(lambda a: _real)
def swap_halves(builder: Any, a: Any) -> Any:
    return _shuffled(builder, a, [lane ^ 2 for lane in range(LANES)])


def _cast(kind: _Value) -> Any:
    return _primitive(lambda pointer: kind)(lambda builder, p: builder.bitcast(p, kind.layout))


as_reals, as_numbers, as_doubles = _cast(_reals), _cast(_numbers), _cast(_doubles)
as_integers = _cast(_integers)


@_primitive(lambda addresses, index: _doubles)
def doubles_at(builder: Any, addresses: Any, index: Any) -> Any:
    return builder.inttoptr(_load(builder, addresses, index), _doubles.layout)
