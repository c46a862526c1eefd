"""SIMD vectors of doubles that live in registers, for loops too short for the compiler to vectorise well.

A SIMD vector has a width that is known at compile time, and LLVM splits it into the widest registers that the
processor has. These functions exist only in compiled code. Their indices are flat and are not checked.
Each is called with the Numba types of its arguments, and `kind` is the type of a vector.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, register_model

LONG_VECTOR = 32
SHORT_VECTOR = 8
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES  # type: ignore[attr-defined]
ACCUMULATOR = 16 if "+avx512f" in _FEATURES else 8
"""The widest vector of which the registers hold six, beside what is added to them."""


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.llvm_type = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Vector{width}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.llvm_type)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: _VectorType) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.llvm_type.as_pointer())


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
    kind = _VectorType(width.literal_value)
    return kind(width), lambda *_: cgutils.get_null_value(kind.llvm_type)


@intrinsic(prefer_literal=True)
def load(_typing_context: Any, array: Any, _index: Any, width: Any) -> Any:
    kind = _VectorType(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind), align=8, typ=kind.llvm_type)

    return kind(array, types.int64, width), generate


@intrinsic
def store(_typing_context: Any, array: Any, _index: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments, kind), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, kind), generate


@intrinsic
def prefetch(_typing_context: Any, array: Any, _index: Any) -> Any:
    """Start to bring an element into the second-level cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        given = [builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t), *map(ir.IntType(32), (0, 2, 1))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), given)
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


@intrinsic
def add_scaled(_typing_context: Any, kind: Any, _factor: Any, _value: Any) -> Any:
    """total + factor · value, for a number `factor`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(cgutils.get_null_value(kind.llvm_type), arguments[1], ir.IntType(32)(0))
        return _multiply_add(builder, arguments[0], _picked(builder, first, [0] * kind.width), arguments[2])

    return kind(kind, types.float64, kind), generate


@intrinsic
def add_product(_typing_context: Any, kind: Any, _first: Any, _second: Any) -> Any:
    """total + first · second, element by element."""
    return kind(kind, kind, kind), lambda _context, builder, _signature, arguments: _multiply_add(builder, *arguments)


@intrinsic
def summed(_typing_context: Any, kind: Any) -> Any:
    """The sum of a vector's elements."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_folded(builder, arguments[0], 1), ir.IntType(32)(0))

    return types.float64(kind), generate


@intrinsic
def outer(_typing_context: Any, rows: Any, columns: Any) -> Any:
    """The outer product of two vectors, row after row."""
    kind = _VectorType(rows.width * columns.width)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        by_row = _picked(builder, arguments[0], (i // columns.width for i in range(kind.width)))
        return builder.fmul(by_row, _picked(builder, arguments[1], (i % columns.width for i in range(kind.width))))

    return kind(rows, columns), generate


@intrinsic
def contracted(_typing_context: Any, rows: Any, matrix: Any) -> Any:
    """The transpose of outer(): the sum of a matrix's rows, each times its element of `rows`."""
    kind = _VectorType(matrix.width // rows.width)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        by_row = _picked(builder, arguments[0], (i // kind.width for i in range(matrix.width)))
        return _folded(builder, builder.fmul(by_row, arguments[1]), kind.width)

    return kind(rows, matrix), generate
