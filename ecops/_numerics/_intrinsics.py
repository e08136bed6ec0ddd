"""What kernels need that Numba has no Python for: some columns of a row as one LLVM vector, and calls of Fortran.

A kernel's inner loop over a handful of columns is too short for LLVM to vectorise, and costs several times its
arithmetic. Vectors add, subtract and multiply, also by a float. Indices are not checked. Importing this loads Numba, so
a kernel's module imports it for the type checker alone, and `_jit` supplies the names when it compiles.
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


class _RowVector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ecops.RowVector")


_ROW_VECTOR = _RowVector()
register_model(_RowVector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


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
        self.pointer = builder.bitcast(self.start, _VECTOR.as_pointer())
        self.room = builder.sub(cgutils.unpack_tuple(builder, array.shape)[1], column)
        numbers = ir.Constant(ir.VectorType(_INT64, WIDTH), list(range(WIDTH)))
        self.mask = builder.icmp_signed("<", numbers, _repeated(builder, self.room))
        self._builder = builder

    def masked(self, verb: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, kind, f"llvm.masked.{verb}.v{WIDTH}f64.p0")
        return self._builder.call(function, arguments)


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column : column + WIDTH], in any memory layout, with zeros past the last column."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place, zeros = _Place(context, builder, signature, arguments), ir.Constant(_VECTOR, None)
        if array.layout == "C":
            return place.masked("load", _VECTOR, place.pointer, _INT32(8), place.mask, zeros)
        entries = zeros
        for entry in range(WIDTH):
            inside = builder.icmp_signed("<", _INT64(entry), place.room)
            offset = builder.select(inside, builder.mul(_INT64(entry), place.across), _INT64(0))
            entries = builder.insert_element(
                entries, builder.load(cgutils.pointer_add(builder, place.start, offset)), _INT32(entry)
            )
        return builder.select(place.mask, entries, zeros)

    return _ROW_VECTOR(array, row, column), generate


def _store_by_halves(builder: Any, entries: Any, start: Any, room: Any) -> None:
    """Without AVX-512, a masked store can cost twenty plain ones."""
    width = entries.type.count

    def lanes(first: int) -> Any:
        half = ir.Constant(ir.VectorType(_INT32, width // 2), list(range(first, first + width // 2)))
        return builder.shuffle_vector(entries, entries, half)

    with builder.if_else(builder.icmp_signed(">=", room, _INT64(width))) as (whole, part):
        with whole:
            builder.store(entries, builder.bitcast(start, entries.type.as_pointer()), align=8)
        with part:
            if width > 1:
                _store_by_halves(builder, lanes(0), start, room)
                further = cgutils.pointer_add(builder, start, _INT64(4 * width))
                _store_by_halves(builder, lanes(width // 2), further, builder.sub(room, _INT64(width // 2)))


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, entries: Any) -> Any:
    """array[row, column : column + WIDTH] = entries, for a C-contiguous array, up to its last column."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _Place(context, builder, signature, arguments)
        if "+avx512f" in context.codegen().magic_tuple()[2]:
            place.masked("store", ir.VoidType(), arguments[3], place.pointer, _INT32(8), place.mask)
        else:
            _store_by_halves(builder, arguments[3], place.start, place.room)
        return context.get_dummy_value()

    return (types.none(array, row, column, entries), generate) if array.layout == "C" else None


@intrinsic
def zeros(_: Any) -> Any:
    return _ROW_VECTOR(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def vectors(_: Any, unrolled: Any) -> Any:
    """len(`unrolled`) rows of WIDTH zeros, which can live in registers."""
    return _on_stack(unrolled, (len(unrolled), WIDTH))


@intrinsic
def square(_: Any, unrolled: Any) -> Any:
    """The same with as many columns as rows."""
    return _on_stack(unrolled, (len(unrolled), len(unrolled)))


def _on_stack(unrolled: Any, shape: tuple[int, int]) -> Any:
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

    return kind(unrolled), generate


@intrinsic
def call_fortran(_: Any, address: Any, arguments: Any) -> Any:
    """Call a Fortran routine. A number is passed by reference, and a block as its first entry and its row distance.

    Integers and letters are stored in 64 bits, which a little-endian machine also reads rightly in fewer.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.BaseTuple):
                array, first, value = cgutils.unpack_tuple(builder, value)
                pointers.append(builder.gep(context.make_array(kind[0])(context, builder, array).data, [first]))
            pointers.append(cgutils.alloca_once_value(builder, value))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        casts = [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers]
        builder.call(builder.inttoptr(values[0], routine.as_pointer()), casts)

    return types.void(address, arguments), generate


def _define(symbol: Any, instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        return _ROW_VECTOR if right == _ROW_VECTOR and left in (_ROW_VECTOR, types.float64) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left = arguments[0] if signature.args[0] == _ROW_VECTOR else _repeated(builder, arguments[0])
        return getattr(builder, instruction)(left, arguments[1], flags=["contract"])

    type_callable(symbol)(lambda _: result)
    for left in (_RowVector, types.Float):
        lower_builtin(symbol, left, _RowVector)(generate)


for _symbol, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_symbol, _instruction)

INTRINSICS = {function.__name__: function for function in (load, store, zeros, vectors, square, call_fortran)}
INTRINSICS["WIDTH"] = WIDTH
