"""A vector of 32 doubles that lives in registers, for loops too short for the compiler to vectorise well.

LLVM splits it into the widest vectors that the processor has. Indices are flat and are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LINE = 32
_VECTOR = ir.VectorType(ir.DoubleType(), LINE)


class _Line(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Line")


@register_model(_Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: Any) -> None:
        super().__init__(manager, line, _VECTOR)


_line = _Line()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def zeros(_typing_context: Any) -> Any:
    return _line(), lambda *_: cgutils.get_null_value(_VECTOR)


@intrinsic
def load(_typing_context: Any, array: Any, _index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return _line(array, types.int64), generate


@intrinsic
def store(_typing_context: Any, array: Any, _index: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _line), generate


@intrinsic
def add_scaled(_typing_context: Any, _total: Any, _factor: Any, _value: Any) -> Any:
    """total + factor · value."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        total, factor, value = arguments
        first = builder.insert_element(cgutils.get_null_value(_VECTOR), factor, ir.IntType(32)(0))
        everywhere = builder.shuffle_vector(first, first, cgutils.get_null_value(ir.VectorType(ir.IntType(32), LINE)))
        return builder.fadd(total, builder.fmul(everywhere, value, flags=["contract"]), flags=["contract"])

    return _line(_line, types.float64, _line), generate
