"""Operations on four float32 values at once, for compiled loops.

Numba vectorises long loops only. These give the same instructions to a loop of four, such as the
support of a cubic spline. Each takes and returns tuples, which the compiler keeps in one register.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

_FOUR = types.UniTuple(types.float32, 4)
#: An intrinsic is defined on Numba's types and called on values, so its annotations do not apply.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


@intrinsic
def load_four(_context: Any, array: Any, start: Any) -> Any:
    """Return ``array[start : start + 4]`` of a contiguous 1D array, without a check of bounds."""
    if (array.dtype, array.ndim, array.layout) != (types.float32, 1, "C"):
        return None

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), _vector_type().as_pointer())
        return _to_tuple(builder, builder.load(address, align=4))

    return _FOUR(array, types.intp), generate


@intrinsic
def add_scaled(_context: Any, total: Any, weight: Any, values: Any) -> Any:
    """Return total + weight·values, for tuples of four and one weight."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first, last = (cgutils.unpack_tuple(builder, arguments[n]) for n in (0, 2))
        a, b, c = (_to_vector(builder, items) for items in (first, [arguments[1]] * 4, last))
        product = builder.fmul(b, c, flags=["contract"])
        return _to_tuple(builder, builder.fadd(a, product, flags=["contract", "nsz"]))

    return _FOUR(_FOUR, types.float32, _FOUR), generate


def _vector_type() -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), 4)


def _to_vector(builder: Any, items: list[Any]) -> Any:
    vector = _vector_type()(ir.Undefined)
    for index, item in enumerate(items):
        vector = builder.insert_element(vector, item, ir.IntType(32)(index))
    return vector


def _to_tuple(builder: Any, vector: Any) -> Any:
    items = [builder.extract_element(vector, ir.IntType(32)(index)) for index in range(4)]
    return cgutils.pack_array(builder, items)
