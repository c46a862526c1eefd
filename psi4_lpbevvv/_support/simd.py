"""SIMD vectors of doubles that live in registers, for loops too short for the compiler to vectorise well.

A SIMD vector has a width that is known at compile time, and LLVM splits it into the widest registers that the
processor has. These functions exist only in compiled code. Their indices are flat and are not checked.
Each is called with the Numba types of its arguments, and `kind` is the type of a vector.

A width counts doubles. A vector from an array in single precision has as many bytes, and so twice the elements.
"""

from itertools import product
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
DOT_ROWS, DOT_COLUMNS = (4, 6) if ACCUMULATOR == 16 else (3, 4)
"""The registers hold the dot products of so many rows of two matrices."""


class _VectorType(types.Type):
    def __init__(self, width: int, element: Any = types.float64) -> None:
        is_single = element == types.float32
        self.width, self.element = 2 * width if is_single else width, element
        self.llvm_type = ir.VectorType(ir.FloatType() if is_single else ir.DoubleType(), self.width)
        super().__init__(name=f"Vector{self.width}{'f' if is_single else ''}")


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


def _joined(builder: Any, first: Any, second: Any) -> Any:
    places = list(range(2 * first.type.count))
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places))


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
def zeros_for(_typing_context: Any, array: Any, width: Any) -> Any:
    """Zeros in the precision of an array."""
    kind = _VectorType(width.literal_value, array.dtype)
    return kind(array, width), lambda *_: cgutils.get_null_value(kind.llvm_type)


@intrinsic(prefer_literal=True)
def load(_typing_context: Any, array: Any, _index: Any, width: Any) -> Any:
    kind = _VectorType(width.literal_value, array.dtype)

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

    return kind(kind, kind.element, kind), generate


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
def dot_products(_typing_context: Any, left: Any, _row: Any, right: Any, _column: Any, out: Any) -> Any:
    """out[i × DOT_COLUMNS + j] = left[row + i] · right[column + j]. Beyond its end, a matrix repeats its last row.

    Both are contiguous, and a row is a whole number of registers.
    """
    kind = _VectorType(ACCUMULATOR // 2, left.dtype)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def rows(array_type: Any, array: Any, first: Any, count: int) -> tuple[list[Any], Any]:
            array = context.make_array(array_type)(context, builder, array)
            height, length = cgutils.unpack_tuple(builder, array.shape)
            numbers, last = (
                (builder.add(first, first.type(n)) for n in range(count)),
                builder.sub(height, height.type(1)),
            )
            numbers = (builder.select(builder.icmp_signed("<", n, last), n, last) for n in numbers)
            starts = (builder.gep(array.data, [builder.mul(n, length)]) for n in numbers)
            return [builder.bitcast(start, kind.llvm_type.as_pointer()) for start in starts], length

        lefts, length = rows(left, arguments[0], arguments[1], DOT_ROWS)
        rights, _ = rows(right, arguments[2], arguments[3], DOT_COLUMNS)
        totals = [[cgutils.alloca_once_value(builder, kind.llvm_type(None)) for _ in rights] for _ in lefts]
        with cgutils.for_range(builder, builder.udiv(length, length.type(kind.width))) as loop:
            firsts, seconds = (
                [builder.load(builder.gep(row, [loop.index]), align=4, typ=kind.llvm_type) for row in own]
                for own in (lefts, rights)
            )
            for (i, first), (j, second) in product(enumerate(firsts), enumerate(seconds)):
                builder.store(_multiply_add(builder, builder.load(totals[i][j]), first, second), totals[i][j])
        # Two vectors at a time merge into one, so that each keeps half of its partial sums.
        vectors, share = [builder.load(total) for own in totals for total in own], kind.width
        while share > 1:
            vectors, share = vectors + vectors[: len(vectors) % 2], share // 2
            joined = (_joined(builder, *pair) for pair in zip(vectors[::2], vectors[1::2], strict=True))
            halves = [[place for place in range(2 * kind.width) if place // share % 2 == half] for half in (0, 1)]
            vectors = [builder.fadd(*(_picked(builder, both, half) for half in halves)) for both in joined]
        target = builder.bitcast(
            context.make_array(out)(context, builder, arguments[4]).data, kind.llvm_type.as_pointer()
        )
        for number, vector in enumerate(vectors):
            builder.store(vector, builder.gep(target, [ir.IntType(32)(number)]), align=4)
        return context.get_dummy_value()

    return types.none(left, types.int64, right, types.int64, out), generate


@intrinsic
def polynomials(_typing_context: Any, table: Any, kind: Any, _x: Any) -> Any:
    """Σ_k table[start + k] xᵏ for k < SHORT_VECTOR, with each element's own start and x.

    Estrin's scheme halves the terms at each stage, so that the rows of two elements merge into one vector.
    """
    row = _VectorType(SHORT_VECTOR)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts, power = builder.fptosi(arguments[1], ir.VectorType(ir.IntType(32), kind.width)), arguments[2]
        places = (builder.extract_element(starts, ir.IntType(32)(lane)) for lane in range(kind.width))
        addresses = (_address(context, builder, signature, (arguments[0], place), row) for place in places)
        vectors = [builder.load(address, align=8, typ=row.llvm_type) for address in addresses]
        while (terms := len(vectors) * SHORT_VECTOR // kind.width) > 1:
            merged: list[Any] = []
            for both in (_joined(builder, *pair) for pair in zip(vectors[::2], vectors[1::2], strict=True)):
                even, odd = (_picked(builder, both, range(first, 2 * SHORT_VECTOR, 2)) for first in (0, 1))
                owners = ((len(merged) * SHORT_VECTOR + place) // (terms // 2) for place in range(SHORT_VECTOR))
                merged.append(_multiply_add(builder, even, _picked(builder, power, owners), odd))
            vectors, power = merged, builder.fmul(power, power)
        while len(vectors) > 1:
            vectors = [_joined(builder, *pair) for pair in zip(vectors[::2], vectors[1::2], strict=True)]
        return vectors[0]

    return kind(table, kind, kind), generate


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
