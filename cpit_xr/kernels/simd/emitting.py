"""The type of vectors, and helpers that emit LLVM's portable instructions for them."""

from __future__ import annotations

from typing import Any

import numba.extending
from llvmlite import ir
from numba import types

from cpit_xr.kernels.numba_internals import config

INT32, BYTES = ir.IntType(32), ir.IntType(8).as_pointer()

# Callers omit the first argument of an intrinsic, which numba's type hints do not know.
extending: Any = numba.extending
intrinsic: Any = extending.intrinsic(prefer_literal=True)


class Vector(types.Type):
    """numba's type for `width` numbers or truth values."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@extending.register_model(Vector)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.width))


def address(context: Any, builder: Any, kind: Any, array: Any, at: Any, width: int | None) -> Any:
    """Emit the address of a flat position in an array, from which `width` values will be used.

    Under ``NUMBA_BOUNDSCHECK=1`` they must lie inside the array, unless `width` is None.
    """
    if kind.layout != "C":
        raise TypeError(f"vectors need a contiguous array, not {kind}")
    made = context.make_array(kind)(context, builder, array)
    if config.BOUNDSCHECK and width is not None:
        beyond = builder.icmp_signed(">", builder.add(at, at.type(width)), made.nitems)
        with builder.if_then(builder.or_(beyond, builder.icmp_signed("<", at, at.type(0)))):
            context.call_conv.return_user_exc(builder, IndexError, ("vector is out of bounds",))
    return builder.gep(made.data, [at])


def read_at(builder: Any, pointer: Any, width: int) -> Any:
    """Emit a load of `width` values."""
    vector = ir.VectorType(pointer.type.pointee, width)
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)


def write_at(builder: Any, pointer: Any, values: Any) -> None:
    """Emit a store of a vector."""
    builder.store(values, builder.bitcast(pointer, values.type.as_pointer()), align=1)


def shuffled(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    """Emit the values at the positions `picks` of `a` followed by `b`."""
    return builder.shuffle_vector(a, b, ir.VectorType(INT32, len(picks))(picks))


def call(builder: Any, name: str, result: Any, arguments: list[Any], **options: Any) -> Any:
    """Emit a call of one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, arguments, **options)


def lanewise(builder: Any, name: str, *vectors: Any, **options: Any) -> Any:
    """Emit LLVM's function `name`, such as ``sqrt``, on vectors of floats."""
    kind = vectors[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    return call(builder, f"llvm.{name}.{suffix}", kind, list(vectors), **options)


def is_float(kind: Vector) -> bool:
    """Tell whether the lanes hold floats."""
    return isinstance(kind.dtype, types.Float)


def common(*operands: Any) -> Vector | None:
    """Return the widest vector type among the operands, if the rest are numbers."""
    vectors = [kind for kind in operands if isinstance(kind, Vector)]
    fits = all(isinstance(kind, Vector | types.Number) for kind in operands)
    if not fits or len({kind.width for kind in vectors}) != 1:
        return None
    return max(vectors, key=lambda kind: (is_float(kind), getattr(kind.dtype, "bitwidth", 1)))


def cast(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    """Emit a number or a vector as the type `wanted`."""
    kind = context.get_value_type(wanted)
    if not isinstance(given, Vector):
        lane = context.cast(builder, value, given, wanted.dtype)
        one = builder.insert_element(kind(ir.Undefined), lane, INT32(0))
        return shuffled(builder, one, one, [0] * wanted.width)
    if given == wanted:
        return value
    if given.dtype == types.boolean:
        return builder.uitofp(value, kind) if is_float(wanted) else builder.zext(value, kind)
    if is_float(given) != is_float(wanted):
        return builder.sitofp(value, kind) if is_float(wanted) else builder.fptosi(value, kind)
    if not (is_float(given) and is_float(wanted)):
        raise TypeError(f"cannot convert {given} to {wanted}")
    widens = given.dtype.bitwidth < wanted.dtype.bitwidth
    return builder.fpext(value, kind) if widens else builder.fptrunc(value, kind)
