"""Eight numbers that numba treats as one, so that a kernel written for one person runs on eight at once.

The filter's loops are too short and too tangled for the compiler to vectorise. With this type every operation is a
vector instruction, which LLVM splits to suit the processor.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

WIDTH = 8
_BYTES = 8 * WIDTH
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)

_INTERNAL: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
#: For a part of a kernel that allocates nothing, and so need not count references to its arrays.
compiled: Any = numba.njit(**_INTERNAL, _nrt=False)
_inlined: Any = numba.njit(**_INTERNAL, forceinline=True)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _in_every_lane(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_DOUBLES(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, also those that are numbers."""
    return [
        value
        if kind == _LANES
        else _in_every_lane(builder, context.cast(builder, value, kind, types.float64))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(
            *_operands(context, builder, signature, values), flags=["contract"]
        )

    type_callable(operation)(lambda context: typer)
    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *pair)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _elementwise(emit: Callable[[Any, Any], Any]) -> Any:
    """Make a function of one vector from ``emit(builder, vector)``, which writes its instructions."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    return intrinsic(lambda typing, x: (_LANES(x), lower))


def _of_llvm(name: str) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [x]
        )

    return _elementwise(emit)


sqrt = _of_llvm("sqrt")
log = _of_llvm("log")
#: A number in every lane.
full = _elementwise(lambda builder, x: x)
#: 1 where a lane is above zero, and else 0.
positive = _elementwise(
    lambda builder, x: builder.uitofp(builder.fcmp_ordered(">", x, _DOUBLES(None)), _DOUBLES)
)
_low_bits_as_exponent = _elementwise(
    lambda builder, x: builder.bitcast(
        builder.shl(builder.bitcast(x, _INTEGERS), _INTEGERS([52] * WIDTH)), _DOUBLES
    )
)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """The larger in each lane; ``left`` if that is NaN."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", first, second), second, first)

    return _LANES(left, right), lower


@intrinsic
def packed(typing: Any, numbers: Any) -> Any:
    """View an array made by :func:`aligned` without its last axis, which becomes the lanes."""
    result = types.Array(_LANES, numbers.ndim - 1, "C")

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(numbers)(context, builder, values[0])
        view = context.make_array(result)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=_BYTES,
            meminfo=source.meminfo,
        )
        context.nrt.incref(builder, numbers, values[0])
        return view._getvalue()

    return result(numbers), lower


@numba.njit(**_INTERNAL)
def aligned(blocks: int, rows: int, columns: int) -> np.ndarray:
    """Return zeros of shape (blocks, rows, columns, WIDTH) that start where a vector may."""
    size = blocks * rows * columns * WIDTH
    memory = np.zeros(size + WIDTH)
    start = -np.int64(memory.ctypes.data) % _BYTES // 8
    return memory[start : start + size].reshape((blocks, rows, columns, WIDTH))


# Adding this rounds a number to a whole one, and leaves that plus the exponent's bias in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12))
_LOG_2 = math.log(2)
_LOWEST_EXPONENT = -150.0  # so that products stay clear of subnormal numbers, which are slow
_HIGHEST_EXPONENT = 700.0


@intrinsic
def _polynomial(typing: Any, coefficients: Any, x: Any) -> Any:
    """The polynomial with a tuple of coefficients, the constant first, by Estrin's scheme: its steps can overlap."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [_in_every_lane(builder, number) for number in cgutils.unpack_tuple(builder, values[0])]
        power = values[1]
        while len(terms) > 1:
            odd = [builder.fmul(term, power, flags=["contract"]) for term in terms[1::2]]
            sums = [builder.fadd(a, b, flags=["contract"]) for a, b in zip(terms[::2], odd, strict=False)]
            terms, power = sums + terms[2 * len(odd) :], builder.fmul(power, power)
        return terms[0]

    return _LANES(coefficients, x), lower


@_inlined
def exp(x: Any) -> Any:
    """Return the exponential to 14 digits, but no less than 1e-65."""
    x = 0.0 - maximum(0.0 - maximum(x, _LOWEST_EXPONENT), -_HIGHEST_EXPONENT)
    rounded = x * (1 / _LOG_2) + _ROUNDER
    rest = x - (rounded - _ROUNDER) * _LOG_2
    return _polynomial(_EXP_SERIES, rest) * _low_bits_as_exponent(rounded)


_MILLS_SCALE = 4.0


def _mills_series() -> tuple[float, ...]:
    """The powers of 2u - 1, with u = 4 / (4 + x), in Mills's ratio of x over u."""

    def ratio(point: np.ndarray) -> np.ndarray:
        u = (point + 1) / 2
        return math.sqrt(math.pi / 2) * erfcx((_MILLS_SCALE / u - _MILLS_SCALE) / math.sqrt(2)) / u

    return tuple(Chebyshev.interpolate(ratio, 15).convert(kind=Polynomial).coef.tolist())


_MILLS_SERIES = _mills_series()
_ROOT_2_PI = math.sqrt(2 * math.pi)


@_inlined
def normal(x: Any) -> tuple[Any, Any]:
    """Return the standard normal distribution function, to 9 digits also in its lower tail, and the density."""
    above = positive(x)
    sign = 2.0 * above - 1.0
    u = _MILLS_SCALE / (_MILLS_SCALE + sign * x)
    series = _polynomial(_MILLS_SERIES, 2.0 * u - 1.0)
    density = exp(-0.5 * x * x) * (1 / _ROOT_2_PI)
    return above - sign * density * u * series, density
