"""Eight columns of one row as a single value, for use inside kernels.

A kernel's inner loop over a handful of columns is too short for LLVM to vectorise, and costs several times its
arithmetic. These intrinsics say the same in LLVM's portable vector type. `Lanes` add, subtract, and multiply, also by
a float. Lanes past the last column read as zero and are not written. Indices are not checked, and do not wrap.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_STACK_ENTRIES = 1024
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ecops.Lanes")


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _repeated(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(value.type, WIDTH), None), value, _INT32(0))
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


class _Place:
    """The entries [row, column : column + WIDTH] of a 2-D array."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        row, column = (context.cast(builder, arguments[j], signature.args[j], types.int64) for j in (1, 2))
        down, self.across = cgutils.unpack_tuple(builder, array.strides)
        offset = builder.add(builder.mul(row, down), builder.mul(column, self.across))
        self.start = cgutils.pointer_add(builder, array.data, offset)
        self.room = builder.sub(cgutils.unpack_tuple(builder, array.shape)[1], column)
        numbers = ir.Constant(ir.VectorType(_INT64, WIDTH), list(range(WIDTH)))
        self.mask = builder.icmp_signed("<", numbers, _repeated(builder, self.room))
        self._builder = builder

    def masked(self, verb: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, kind, f"llvm.masked.{verb}.v{WIDTH}f64.p0")
        return self._builder.call(function, arguments)

    @property
    def pointer(self) -> Any:
        return self._builder.bitcast(self.start, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + WIDTH], in any memory layout."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place, zeros = _Place(context, builder, signature, arguments), ir.Constant(_VECTOR, None)
        if array.layout == "C":
            return place.masked("load", _VECTOR, place.pointer, _INT32(8), place.mask, zeros)
        lanes = zeros
        for lane in range(WIDTH):
            inside = builder.icmp_signed("<", _INT64(lane), place.room)
            offset = builder.select(inside, builder.mul(_INT64(lane), place.across), _INT64(0))
            lanes = builder.insert_element(
                lanes, builder.load(cgutils.pointer_add(builder, place.start, offset)), _INT32(lane)
            )
        return builder.select(place.mask, lanes, zeros)

    return _LANES(array, row, column), generate


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """array[row, column : column + WIDTH] = lanes, for a C-contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _Place(context, builder, signature, arguments)
        place.masked("store", ir.VoidType(), arguments[3], place.pointer, _INT32(8), place.mask)
        return context.get_dummy_value()

    return (types.none(array, row, column, lanes), generate) if array.layout == "C" else None


@intrinsic
def zeros(_: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic(prefer_literal=True)
def scratch(_: Any, unrolled: Any, columns: Any) -> Any:
    """Zeros that can live in registers: len(`unrolled`) rows by `columns`, a constant or again a tuple."""
    if not isinstance(columns, types.IntegerLiteral | types.UniTuple):
        return None
    shape = (len(unrolled), columns.literal_value if isinstance(columns, types.IntegerLiteral) else len(columns))
    kind = types.Array(types.float64, 2, "C")

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        if shape[0] * shape[1] > _STACK_ENTRIES:
            return context.compile_internal(builder, lambda: np.zeros(shape), kind(), [])
        entries = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), shape[0] * shape[1]))
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array,
            data=builder.bitcast(entries, ir.DoubleType().as_pointer()),
            shape=[_INT64(size) for size in shape],
            strides=[_INT64(8 * shape[1]), _INT64(8)],
            itemsize=_INT64(8),
            meminfo=None,
        )
        return array._getvalue()

    return kind(unrolled, columns), generate


def _define(symbol: Any, instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return _LANES if right == _LANES and left in (_LANES, types.float64) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = arguments[0] if signature.args[0] == _LANES else _repeated(builder, arguments[0])
        return getattr(builder, instruction)(left, arguments[1])

    type_callable(symbol)(lambda _: result)
    for left in (_Lanes, types.Float):
        lower_builtin(symbol, left, _Lanes)(generate)


for _symbol, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_symbol, _instruction)
