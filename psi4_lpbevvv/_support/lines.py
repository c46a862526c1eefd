"""Short vectors of doubles that live in registers, for loops too short for the compiler to vectorise well.

A *line* has a width that is known at compile time, and LLVM splits it into the widest vectors that the processor
has. These functions exist only in compiled code. Their indices are flat and are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LINE = 32
SHORT_LINE = 8


class _Line(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Line{width}")


@register_model(_Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: Any) -> None:
        super().__init__(manager, line, line.vector)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, line: _Line) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), line.vector.as_pointer())


def _picked(builder: Any, vector: Any, places: Any) -> Any:
    places = list(places)
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places))


def _multiply_add(builder: Any, total: Any, first: Any, second: Any) -> Any:
    return builder.fadd(total, builder.fmul(first, second, flags=["contract"]), flags=["contract"])


def _folded(builder: Any, vector: Any, width: int) -> Any:
    """Add the two halves of a vector until it has this width."""
    while vector.type.count > width:
        half = vector.type.count // 2
        vector = builder.fadd(_picked(builder, vector, range(half)), _picked(builder, vector, range(half, 2 * half)))
    return vector


@intrinsic(prefer_literal=True)
def zeros(_typing_context: Any, width: Any) -> Any:
    line = _Line(width.literal_value)
    return line(width), lambda *_: cgutils.get_null_value(line.vector)


@intrinsic(prefer_literal=True)
def load(_typing_context: Any, array: Any, _index: Any, width: Any) -> Any:
    line = _Line(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, line), align=8, typ=line.vector)

    return line(array, types.int64, width), generate


@intrinsic
def store(_typing_context: Any, array: Any, _index: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, line), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, line), generate


@intrinsic
def add_scaled(_typing_context: Any, line: Any, _factor: Any, _value: Any) -> Any:
    """line + factor · value, for a number `factor`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(cgutils.get_null_value(line.vector), arguments[1], ir.IntType(32)(0))
        return _multiply_add(builder, arguments[0], _picked(builder, first, [0] * line.width), arguments[2])

    return line(line, types.float64, line), generate


@intrinsic
def add_product(_typing_context: Any, line: Any, _first: Any, _second: Any) -> Any:
    """line + first · second, element by element."""
    return line(line, line, line), lambda _context, builder, _signature, arguments: _multiply_add(builder, *arguments)


@intrinsic
def summed(_typing_context: Any, line: Any) -> Any:
    """The sum of a line's elements."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_folded(builder, arguments[0], 1), ir.IntType(32)(0))

    return types.float64(line), generate


@intrinsic
def outer(_typing_context: Any, rows: Any, columns: Any) -> Any:
    """The outer product of two lines, row after row."""
    line = _Line(rows.width * columns.width)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        by_row = _picked(builder, arguments[0], (i // columns.width for i in range(line.width)))
        return builder.fmul(by_row, _picked(builder, arguments[1], (i % columns.width for i in range(line.width))))

    return line(rows, columns), generate


@intrinsic
def contracted(_typing_context: Any, rows: Any, matrix: Any) -> Any:
    """The transpose of outer(): the sum of a matrix's rows, each times its element of `rows`."""
    line = _Line(matrix.width // rows.width)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        by_row = _picked(builder, arguments[0], (i // line.width for i in range(matrix.width)))
        return _folded(builder, builder.fmul(by_row, arguments[1]), line.width)

    return line(rows, matrix), generate
