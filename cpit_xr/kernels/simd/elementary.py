"""The exponential and the logarithm of vectors, to within a few units of rounding.

The C library's take one number at a time, and would be most of the cost of a likelihood.
"""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba import types

from cpit_xr.kernels.compile import inner_kernel
from cpit_xr.kernels.simd.emitting import cast, intrinsic, lanewise
from cpit_xr.kernels.simd.vectors import where

_LOG_2 = math.log(2)
# For each type: the bits of the fraction, the bias of the exponent, and the power of two that is as
# good as infinity. The square of its reciprocal is still a normal float32, and so is quick.
_FORMATS = {types.float64: (52, 1023, 1000.0), types.float32: (23, 127, 60.0)}
# Taylor series: of 2**x for |x| <= 1/2, and of 2 atanh(s) / s in s**2 < 0.03.
_POWER_SERIES = tuple(_LOG_2**k / math.factorial(k) for k in range(13))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))


@inner_kernel
def exp(x: Any) -> Any:
    """Return e to the power `x`, within a factor of 2**1000 of one; in float32, 2**60."""
    whole, rest = _split(x * (1 / _LOG_2))
    return whole * _polynomial(_POWER_SERIES, rest)


@inner_kernel
def log1p(x: Any) -> Any:
    """Return log(1 + x), for x from 0 to 1."""
    halved = x > math.sqrt(2) - 1
    s = where(halved, x - 1, x) / where(halved, x + 3, x + 2)
    rest = s * _polynomial(_ATANH_SERIES, s * s)
    return where(halved, rest + _LOG_2, rest)


@inner_kernel
def log(x: Any) -> Any:
    """Return the logarithm of positive normal numbers, and NaN for infinity."""
    exponent, fraction = _taken_apart(x)
    return exponent * _LOG_2 + log1p(fraction - 1) + (x - x)


@intrinsic
def _taken_apart(_typing: Any, x: Any) -> Any:
    """Return the exponent of the power of two at or below `x`, and `x` over that power."""
    n_bits, bias, _ = _FORMATS[x.dtype]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats, whole = arguments[0].type, ir.VectorType(ir.IntType(x.dtype.bitwidth), x.width)
        bits, shift = builder.bitcast(arguments[0], whole), whole([n_bits] * x.width)
        exponent = builder.sub(builder.lshr(bits, shift), whole([bias] * x.width))
        fraction = builder.sub(bits, builder.shl(exponent, shift))
        parts = [builder.sitofp(exponent, floats), builder.bitcast(fraction, floats)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x, 2)(x), build


@intrinsic
def _polynomial(_typing: Any, series: Any, x: Any) -> Any:
    count = math.ceil(len(series) * x.dtype.bitwidth / 64)  # Half the digits take half the terms.

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        terms = [
            cast(context, builder, builder.extract_value(arguments[0], k), series.dtype, x)
            for k in range(count)
        ]
        # Estrin's scheme joins neighbours in rounds, so few steps wait for one another.
        power = arguments[1]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            joined = [lanewise(builder, "fmuladd", high, power, low) for low, high in pairs]
            terms, power = joined + terms[2 * len(joined) :], builder.fmul(power, power)
        return terms[0]

    return x(series, x), build


@intrinsic
def _split(_typing: Any, x: Any) -> Any:
    """Return two to the power of the nearest whole number, and what is left of `x`."""
    fraction, bias, widest = _FORMATS[x.dtype]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        held, floats = arguments[0], arguments[0].type
        for sign, end in (("<", floats([-widest] * x.width)), (">", floats([widest] * x.width))):
            held = builder.select(builder.fcmp_ordered(sign, held, end), end, held)
        whole = lanewise(builder, "rint", held)
        # A whole number that is added to this lands in the lowest bits.
        shifter = floats([1.5 * 2**fraction + bias] * x.width)
        bits = ir.VectorType(ir.IntType(x.dtype.bitwidth), x.width)
        exponent = builder.bitcast(builder.fadd(whole, shifter), bits)
        power = builder.bitcast(builder.shl(exponent, bits([fraction] * x.width)), floats)
        rest = builder.fsub(held, whole)
        return context.make_tuple(builder, signature.return_type, [power, rest])

    return types.UniTuple(x, 2)(x), build
