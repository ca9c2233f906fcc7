"""Explicit vectors of 16 numbers, for loops that LLVM would leave scalar.

They compile to plain LLVM vector code: one register with AVX-512, two with AVX2, and scalars on
anything else. A mask is an integer with one bit a lane. Nothing here checks bounds.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

WIDTH = 16
ALL = (1 << WIDTH) - 1
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FAST = ("contract", "nnan", "nsz", "arcp", "afn")
_ELEMENTS = {"f32": ir.FloatType(), "i32": _I32, "i16": ir.IntType(16)}
_CODES = {types.float32: "f32", types.int32: "i32", types.int16: "i16"}

Lanes = Any


@register_jitable
def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Gives float32 zeros that start on a cache line: vectors that straddle two are much slower."""
    size = 1
    for count in shape:
        size *= count
    spare = np.zeros(size + WIDTH, np.float32)
    skip = -(np.int64(spare.ctypes.data) // 4) % WIDTH
    return spare[skip : skip + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self, code: str) -> None:
        self.code = code
        super().__init__(name=f"lanes_{code}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        super().__init__(manager, lanes, _vector(lanes.code))


FLOATS, INTEGERS = _LanesType("f32"), _LanesType("i32")
_PAIR = types.UniTuple(FLOATS, 2)


def _vector(code: str) -> ir.VectorType:
    return ir.VectorType(_ELEMENTS[code], WIDTH)


def _indices(values: Any) -> ir.Constant:
    return ir.Constant(_vector("i32"), list(values))


@functools.cache
def _integer_code(triple: str, cpu: str, features: str) -> str:
    """Compiles a vector product for this CPU, to see its features: its name alone implies some."""
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features)
    probe = "define <16 x i32> @f(<16 x i32> %a) {%b = mul <16 x i32> %a, %a ret <16 x i32> %b}"
    return machine.emit_assembly(binding.parse_assembly(probe))


class Emitter:
    """The arguments of one call, and the instructions that the operations below share."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.types, self.values = signature.args, values

    def has_registers(self, *kinds: str) -> bool:
        """Whether the CPU multiplies integers in any of these: ymm for AVX2, zmm for AVX-512."""
        lines = _integer_code(*self.context.codegen().magic_tuple()).splitlines()
        return any("vpmulld" in line and kind in line for line in lines for kind in kinds)

    def scalar(self, index: int, kind: Any) -> Any:
        return self.context.cast(self.builder, self.values[index], self.types[index], kind)

    def lanes(self, index: int, kind: _LanesType = FLOATS) -> Any:
        if isinstance(self.types[index], _LanesType):
            return self.values[index]
        value = self.scalar(index, types.float32 if kind == FLOATS else types.int32)
        first = self.builder.insert_element(_vector(kind.code)(ir.Undefined), value, _I32(0))
        return self.builder.shuffle_vector(first, first, _indices([0] * WIDTH))

    def mask(self, index: int) -> Any:
        bits = self.scalar(index, types.uint16)
        return self.builder.bitcast(bits, ir.VectorType(ir.IntType(1), WIDTH))

    def is_full(self, index: int) -> Any:
        return self.builder.icmp_unsigned(
            "==", self.scalar(index, types.uint16), _ELEMENTS["i16"](ALL)
        )

    def address(self) -> tuple[Any, str]:
        """Points to array[index], the first two arguments. A lone index is into the flat array."""
        kind, builder = self.types[0], self.builder
        array = self.context.make_array(kind)(self.context, builder, self.values[0])
        if isinstance(self.types[1], types.BaseTuple):
            parts = zip(cgutils.unpack_tuple(builder, self.values[1]), self.types[1], strict=True)
            index = [self.context.cast(builder, part, of, types.intp) for part, of in parts]
            pointer = cgutils.get_item_pointer(self.context, builder, kind, array, index)
        else:
            pointer = builder.gep(array.data, [self.scalar(1, types.intp)])
        code = _CODES[kind.dtype]
        return builder.bitcast(pointer, _vector(code).as_pointer()), code

    def call(self, name: str, result: Any, *arguments: Any, fast: tuple[str, ...] = ()) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}")
        return self.builder.call(function, arguments, fastmath=fast)


def emit(signature: Any, body: Callable[[Emitter], Any]) -> tuple[Any, Any]:
    return signature, lambda *call: body(Emitter(*call))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Loads 16 neighbours from a float32 or int32 array."""
    kind = INTEGERS if array.dtype == types.int32 else FLOATS
    return emit(kind(array, index), lambda e: e.builder.load(e.address()[0], align=4))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def body(e: Emitter) -> None:
        e.builder.store(e.lanes(2), e.address()[0], align=4)

    return emit(types.void(array, index, value), body)


@intrinsic
def load_where(_: Any, array: Any, index: Any, mask: Any, others: Any) -> Any:
    """Loads floats from a float32 or int16 array. Lanes outside the mask are `others`, unread."""

    def body(e: Emitter) -> Any:
        pointer, code = e.address()
        fill = e.lanes(3) if code == "f32" else e.builder.fptosi(e.lanes(3), _vector(code))
        masked = f"masked.load.v{WIDTH}{code}.p0", _vector(code), pointer, _I32(2), e.mask(2), fill
        if code == "f32":
            return e.call(*masked)
        # Without AVX-512, a mask on 16-bit numbers costs a branch for each lane.
        with e.builder.if_else(e.is_full(2), likely=True) as (whole, partly):
            with whole:
                first = e.builder.load(pointer, align=2), e.builder.block
            with partly:
                second = e.call(*masked), e.builder.block
        value = e.builder.phi(_vector(code))
        value.add_incoming(*first)
        value.add_incoming(*second)
        return e.builder.sitofp(value, _vector("f32"))

    return emit(FLOATS(array, index, mask, others), body)


@intrinsic
def store_where(_: Any, array: Any, index: Any, mask: Any, value: Any) -> Any:
    """Stores the mask's lanes in a float32 array or, if they are whole, in an int16 array."""

    def body(e: Emitter) -> None:
        pointer, code = e.address()
        stored = e.lanes(3) if code == "f32" else e.builder.fptosi(e.lanes(3), _vector(code))
        name = f"masked.store.v{WIDTH}{code}.p0"
        with e.builder.if_else(e.is_full(2), likely=True) as (whole, partly):
            with whole:
                e.builder.store(stored, pointer, align=2)
            with partly:
                e.call(name, ir.VoidType(), stored, pointer, _I32(2), e.mask(2))

    return emit(types.void(array, index, mask, value), body)


@intrinsic
def filled(_: Any, value: Any) -> Any:
    return emit(FLOATS(value), lambda e: e.lanes(0))


@intrinsic
def filled_integers(_: Any, value: Any) -> Any:
    return emit(INTEGERS(value), lambda e: e.lanes(0, INTEGERS))


@intrinsic
def lane_numbers(_: Any) -> Any:
    return emit(INTEGERS(), lambda e: _indices(range(WIDTH)))


@intrinsic
def integers(_: Any, value: Any) -> Any:
    return emit(INTEGERS(value), lambda e: e.builder.fptosi(e.lanes(0), _vector("i32")))


@intrinsic
def floats(_: Any, value: Any) -> Any:
    return emit(FLOATS(value), lambda e: e.builder.sitofp(e.values[0], _vector("f32")))


@intrinsic
def gather(_: Any, array: Any, start: Any, offsets: Any) -> Any:
    """array[start + offsets], from a float32 array."""

    def body(e: Emitter) -> Any:
        first = e.builder.bitcast(e.address()[0], _ELEMENTS["f32"].as_pointer())
        # LLVM takes a vector of indices, but llvmlite's builder does not.
        pointers = e.builder.gep(first, [_I32(0)])
        pointers.indices, pointers.type = [e.values[2]], ir.VectorType(first.type, WIDTH)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(1), WIDTH), [1] * WIDTH)
        name, unset = f"masked.gather.v{WIDTH}f32.v{WIDTH}p0", _vector("f32")(ir.Undefined)
        return e.call(name, _vector("f32"), pointers, _I32(4), everywhere, unset)

    return emit(FLOATS(array, start, offsets), body)


def _pairs(e: Emitter, offsets: list[Any]) -> Any:
    """Loads each pair as 64 bits: portable, and faster than AVX2's gathers and permutes."""
    builder, pair = e.builder, ir.DoubleType()
    first = builder.bitcast(e.address()[0], _ELEMENTS["f32"].as_pointer())
    halves, places = [ir.VectorType(pair, WIDTH // 2)(ir.Undefined)] * 2, []
    for lane, offset in enumerate(offsets):
        # In this order, no number has to leave its group of four lanes.
        half, slot = lane // 2 % 2, lane // 4 * 2 + lane % 2
        at = builder.bitcast(builder.gep(first, [offset]), pair.as_pointer())
        halves[half] = builder.insert_element(halves[half], builder.load(at, align=4), _I32(slot))
        places.append(half * WIDTH + 2 * slot)
    both = [builder.bitcast(half, _vector("f32")) for half in halves]
    picks = (_indices(place + side for place in places) for side in (0, 1))
    return cgutils.pack_array(builder, [builder.shuffle_vector(*both, pick) for pick in picks])


def _gather_pairs(e: Emitter) -> Any:
    lanes = (e.builder.extract_element(e.values[2], _I32(lane)) for lane in range(WIDTH))
    return _pairs(e, [e.builder.zext(lane, _I64) for lane in lanes])


@intrinsic
def gather_pairs(_: Any, array: Any, start: Any, offsets: Any) -> Any:
    """array[start + offsets], and the element after each. No offset may be negative."""
    return emit(_PAIR(array, start, offsets), _gather_pairs)


@intrinsic
def listed_pairs(_: Any, array: Any, start: Any, offsets: Any, first: Any) -> Any:
    """`gather_pairs` of integers, at the `offsets` from `first` on, which scalar units load."""

    def body(e: Emitter) -> Any:
        builder, listed = e.builder, e.context.make_array(e.types[2])
        at = builder.gep(listed(e.context, builder, e.values[2]).data, [e.scalar(3, types.intp)])
        each = (builder.load(builder.gep(at, [_I32(lane)])) for lane in range(WIDTH))
        pairs = cgutils.unpack_tuple(builder, _pairs(e, [builder.zext(n, _I64) for n in each]))
        return cgutils.pack_array(builder, [builder.bitcast(n, _vector("i32")) for n in pairs])

    return emit(types.UniTuple(INTEGERS, 2)(array, start, offsets, first), body)


@intrinsic
def stepped_pairs(_: Any, array: Any, start: Any, place: Any, step: Any) -> Any:
    """`gather_pairs` at (place + lane * step) >> 32, which the scalar units work out."""

    def body(e: Emitter) -> Any:
        builder, place, step = e.builder, e.scalar(2, types.int64), e.scalar(3, types.int64)
        places = (builder.add(place, builder.mul(step, _I64(lane))) for lane in range(WIDTH))
        return _pairs(e, [builder.lshr(each, _I64(32)) for each in places])

    return emit(_PAIR(array, start, place, step), body)


def _permutes(e: Emitter) -> bool:
    return e.has_registers("zmm")


@intrinsic
def can_permute(_: Any) -> Any:
    """Whether `rising_pairs` is any faster than `gather_pairs`; a constant."""
    return emit(types.boolean(), lambda e: ir.IntType(1)(_permutes(e)))


def _permute(e: Emitter, low: Any, high: Any, places: Any) -> Any:
    """Picks the `places`, modulo 32, from two registers laid end to end."""
    return e.call("x86.avx512.vpermi2var.ps.512", _vector("f32"), low, places, high)


@intrinsic(prefer_literal=True)
def rising_pairs(_: Any, array: Any, start: Any, offsets: Any, vectors: Any) -> Any:
    """`gather_pairs`, where all lie within so many `vectors` from the first offset: 2 or 4.

    With AVX-512, those vectors are loaded whole, and permuted.
    """

    def body(e: Emitter) -> Any:
        if not _permutes(e):
            return _gather_pairs(e)
        builder, offsets = e.builder, e.values[2]
        origin = builder.bitcast(e.address()[0], _ELEMENTS["f32"].as_pointer())
        first = builder.gep(origin, [builder.extract_element(offsets, _I32(0))])
        first = builder.bitcast(first, _vector("f32").as_pointer())
        window = [
            builder.load(builder.gep(first, [_I32(k)]), align=4)
            for k in range(vectors.literal_value)
        ]
        below = builder.sub(
            offsets, builder.shuffle_vector(offsets, offsets, _indices([0] * WIDTH))
        )
        pair = []
        for places in (below, builder.add(below, _indices([1] * WIDTH))):
            values = _permute(e, window[0], window[1], places)
            if len(window) > 2:
                beyond = builder.icmp_signed(">=", places, _indices([2 * WIDTH] * WIDTH))
                values = builder.select(beyond, _permute(e, window[2], window[3], places), values)
            pair.append(values)
        return cgutils.pack_array(builder, pair)

    if not isinstance(vectors, types.IntegerLiteral):
        return None
    return emit(_PAIR(array, start, offsets, vectors), body)


@intrinsic
def first_where(_: Any, value: Any, mask: Any) -> Any:
    """The integer in the mask's lowest lane."""

    def body(e: Emitter) -> Any:
        lane = e.builder.cttz(e.scalar(1, types.uint32), ir.IntType(1)(1))
        return e.builder.sext(e.builder.extract_element(e.values[0], lane), ir.IntType(64))

    return emit(types.int64(value, mask), body)


@intrinsic
def equal(_: Any, a: Any, b: Any) -> Any:
    """The mask of lanes in which integers are equal."""

    def body(e: Emitter) -> Any:
        same = e.builder.icmp_signed("==", e.lanes(0, INTEGERS), e.lanes(1, INTEGERS))
        return e.builder.zext(e.builder.bitcast(same, ir.IntType(WIDTH)), ir.IntType(64))

    return emit(types.int64(a, b), body)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    return emit(FLOATS(mask, a, b), lambda e: e.builder.select(e.mask(0), e.lanes(1), e.lanes(2)))


@intrinsic
def pair_sums(_: Any, a: Any, b: Any) -> Any:
    """The sums of neighbouring pairs of lanes in `a`, then in `b`."""

    def body(e: Emitter) -> Any:
        halves = (_indices(range(first, 2 * WIDTH, 2)) for first in (0, 1))
        return e.builder.fadd(*(e.builder.shuffle_vector(*e.values, half) for half in halves))

    return emit(FLOATS(a, b), body)


@intrinsic
def shifted(_: Any, value: Any) -> Any:
    """The lanes moved up by one, with zero in the first; and the number that falls off the end."""

    def body(e: Emitter) -> Any:
        order = _indices([WIDTH, *range(WIDTH - 1)])
        moved = e.builder.shuffle_vector(e.values[0], _vector("f32")(None), order)
        last = e.builder.extract_element(e.values[0], _I32(WIDTH - 1))
        return cgutils.make_anonymous_struct(e.builder, [moved, last])

    return emit(types.Tuple((FLOATS, types.float32))(value), body)


@intrinsic
def total(_: Any, value: Any) -> Any:
    name, kind = f"vector.reduce.fadd.v{WIDTH}f32", ir.FloatType()
    return emit(
        types.float32(value), lambda e: e.call(name, kind, kind(0), e.values[0], fast=("reassoc",))
    )


def _unary(name: str) -> Any:
    def typer(_: Any, a: Any) -> Any:
        full = f"{name}.v{WIDTH}f32"
        return emit(FLOATS(a), lambda e: e.call(full, _vector("f32"), e.lanes(0), fast=_FAST))

    return intrinsic(typer)


def _extreme(comparison: str) -> Any:
    def body(e: Emitter) -> Any:
        # A NaN in the first argument gives the second, so clamped indices stay in bounds.
        a, b = e.lanes(0), e.lanes(1)
        return e.builder.select(e.builder.fcmp_ordered(comparison, a, b), a, b)

    def typer(_: Any, a: Any, b: Any) -> Any:
        return emit(FLOATS(a, b), body)

    return intrinsic(typer)


floor, rounded, sqrt = _unary("floor"), _unary("rint"), _unary("sqrt")
least, greatest = _extreme("<"), _extreme(">")


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _LanesType) else b

        def body(e: Emitter) -> Any:
            operands = e.lanes(0, kind), e.lanes(1, kind)
            if kind == INTEGERS:
                return getattr(e.builder, instruction)(*operands)
            return getattr(e.builder, f"f{instruction}")(*operands, flags=("contract", "arcp"))

        return emit(kind(a, b), body)

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]
        # numba wants the signatures of these two functions equal, annotations included.
        if isinstance(a, _LanesType) or isinstance(b, _LanesType):
            return lambda a, b: apply(a, b)
        return None


for _operation, _instruction in (
    (operator.add, "add"),
    (operator.iadd, "add"),
    (operator.sub, "sub"),
    (operator.mul, "mul"),
    (operator.truediv, "div"),
    (operator.and_, "and_"),
):
    _define(_operation, _instruction)
