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
_I32 = ir.IntType(32)
_FAST = ("contract", "nnan", "nsz", "arcp", "afn")
_ELEMENTS = {"f32": ir.FloatType(), "i32": _I32, "i16": ir.IntType(16)}
_CODES = {types.float32: "f32", types.int32: "i32", types.int16: "i16"}

Lanes = Any


@register_jitable
def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """A float32 array that starts on a cache line: vectors that straddle two are much slower."""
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


def _vector(code: str) -> ir.VectorType:
    return ir.VectorType(_ELEMENTS[code], WIDTH)


def _indices(values: Any) -> ir.Constant:
    return ir.Constant(_vector("i32"), list(values))


class _Emitter:
    """The arguments of one call, and the instructions that the operations below share."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.types, self.values = signature.args, values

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

    def address(self) -> tuple[Any, str]:
        """Of array[index], the first two arguments. A lone index counts from the array's start."""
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


def _emit(signature: Any, body: Callable[[_Emitter], Any]) -> tuple[Any, Any]:
    return signature, lambda *call: body(_Emitter(*call))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """16 neighbours from a float32 array."""
    return _emit(FLOATS(array, index), lambda e: e.builder.load(e.address()[0], align=4))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def body(e: _Emitter) -> None:
        e.builder.store(e.lanes(2), e.address()[0], align=4)

    return _emit(types.void(array, index, value), body)


@intrinsic
def load_where(_: Any, array: Any, index: Any, mask: Any, others: Any) -> Any:
    """Floats from a float32 or int16 array. Lanes outside the mask are `others`, and not read."""

    def body(e: _Emitter) -> Any:
        pointer, code = e.address()
        fill = e.lanes(3) if code == "f32" else e.builder.fptosi(e.lanes(3), _vector(code))
        name = f"masked.load.v{WIDTH}{code}.p0"
        value = e.call(name, _vector(code), pointer, _I32(2), e.mask(2), fill)
        return value if code == "f32" else e.builder.sitofp(value, _vector("f32"))

    return _emit(FLOATS(array, index, mask, others), body)


@intrinsic
def store_where(_: Any, array: Any, index: Any, mask: Any, value: Any) -> Any:
    """Floats into a float32 array, or whole floats into an int16 array."""

    def body(e: _Emitter) -> None:
        pointer, code = e.address()
        stored = e.lanes(3) if code == "f32" else e.builder.fptosi(e.lanes(3), _vector(code))
        e.call(
            f"masked.store.v{WIDTH}{code}.p0", ir.VoidType(), stored, pointer, _I32(2), e.mask(2)
        )

    return _emit(types.void(array, index, mask, value), body)


@intrinsic
def filled(_: Any, value: Any) -> Any:
    return _emit(FLOATS(value), lambda e: e.lanes(0))


@intrinsic
def filled_integers(_: Any, value: Any) -> Any:
    return _emit(INTEGERS(value), lambda e: e.lanes(0, INTEGERS))


@intrinsic
def lane_numbers(_: Any) -> Any:
    return _emit(INTEGERS(), lambda e: _indices(range(WIDTH)))


@intrinsic
def integers(_: Any, value: Any) -> Any:
    return _emit(INTEGERS(value), lambda e: e.builder.fptosi(e.lanes(0), _vector("i32")))


@intrinsic
def floats(_: Any, value: Any) -> Any:
    return _emit(FLOATS(value), lambda e: e.builder.sitofp(e.values[0], _vector("f32")))


@intrinsic
def gather(_: Any, array: Any, start: Any, offsets: Any) -> Any:
    """array[start + offsets], from a float32 array."""
    return _emit(FLOATS(array, start, offsets), lambda e: _gather(e, e.values[2]))


def _gather(e: _Emitter, offsets: Any) -> Any:
    first = e.builder.bitcast(e.address()[0], _ELEMENTS["f32"].as_pointer())
    # LLVM takes a vector of indices, but llvmlite's builder does not.
    pointers = e.builder.gep(first, [_I32(0)])
    pointers.indices, pointers.type = [offsets], ir.VectorType(first.type, WIDTH)
    everywhere = ir.Constant(ir.VectorType(ir.IntType(1), WIDTH), [1] * WIDTH)
    name, unset = f"masked.gather.v{WIDTH}f32.v{WIDTH}p0", _vector("f32")(ir.Undefined)
    return e.call(name, _vector("f32"), pointers, _I32(4), everywhere, unset)


@functools.cache
def _permutable_lanes(triple: str, cpu: str, features: str) -> int:
    """16 with AVX-512, 8 with AVX2, else 0. LLVM is asked, as a CPU's name implies features."""
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=cpu, features=features)
    probe = "define <16 x i32> @f(<16 x i32> %a) {%b = mul <16 x i32> %a, %a ret <16 x i32> %b}"
    code = machine.emit_assembly(binding.parse_assembly(probe))
    products = "".join(line for line in code.splitlines() if "vpmulld" in line)
    return 16 if "zmm" in products else 8 if "ymm" in products else 0


def _permuted(e: _Emitter, window: list[Any], places: Any) -> Any:
    """The `places` of registers laid end to end."""
    kind, builder = window[0].type, e.builder
    name = "x86.avx512.permvar.sf.512" if kind.count == 16 else "x86.avx2.permps"
    if kind.count == 16:
        done, result = 2, e.call("x86.avx512.vpermi2var.ps.512", kind, window[0], places, window[1])
    else:
        done, result = 1, e.call(name, kind, window[0], places)
    for index in range(done, len(window)):
        beyond = builder.icmp_signed(">=", places, places.type([index * kind.count] * kind.count))
        result = builder.select(beyond, e.call(name, kind, window[index], places), result)
    return result


@intrinsic(prefer_literal=True)
def gather_pairs(_: Any, array: Any, start: Any, offsets: Any, stride: Any) -> Any:
    """array[start + offsets], and the element after each, where offsets rise slowly.

    Lane k may lie from 0 to (k - j) * `stride` beyond any earlier lane j. Whole registers are
    loaded and permuted, which is several times as fast as `gather`, but reads up to
    16 * `stride` elements from any offset. `stride` is a constant, and 2 or more.
    """

    def body(e: _Emitter) -> Any:
        builder, offsets = e.builder, e.values[2]
        count = _permutable_lanes(*e.context.codegen().magic_tuple())

        def pick(a: Any, b: Any, lanes: Any) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(list(lanes)))

        if not count:
            pair = [_gather(e, builder.add(offsets, _indices([k] * WIDTH))) for k in (0, 1)]
            return cgutils.pack_array(builder, pair)
        register = ir.VectorType(_ELEMENTS["f32"], count).as_pointer()
        origin = builder.bitcast(e.address()[0], _ELEMENTS["f32"].as_pointer())
        parts = []
        for lane in range(0, WIDTH, count):
            first = builder.gep(origin, [builder.extract_element(offsets, _I32(lane))])
            window = [
                builder.load(builder.gep(builder.bitcast(first, register), [_I32(k)]), align=4)
                for k in range(stride.literal_value)
            ]
            own = pick(offsets, offsets, range(lane, lane + count))
            places = builder.sub(own, pick(offsets, offsets, [lane] * count))
            following = builder.add(places, places.type([1] * count))
            parts.append([_permuted(e, window, each) for each in (places, following)])
        pair = [pick(a, b, range(WIDTH)) for a, b in zip(parts[0], parts[-1], strict=True)]
        return cgutils.pack_array(builder, pair)

    if not isinstance(stride, types.IntegerLiteral):
        return None
    return _emit(types.UniTuple(FLOATS, 2)(array, start, offsets, stride), body)


@intrinsic
def first_where(_: Any, value: Any, mask: Any) -> Any:
    """The integer in the mask's lowest lane."""

    def body(e: _Emitter) -> Any:
        lane = e.builder.cttz(e.scalar(1, types.uint32), ir.IntType(1)(1))
        return e.builder.sext(e.builder.extract_element(e.values[0], lane), ir.IntType(64))

    return _emit(types.int64(value, mask), body)


@intrinsic
def equal(_: Any, a: Any, b: Any) -> Any:
    """The mask of lanes in which integers are equal."""

    def body(e: _Emitter) -> Any:
        same = e.builder.icmp_signed("==", e.lanes(0, INTEGERS), e.lanes(1, INTEGERS))
        return e.builder.zext(e.builder.bitcast(same, ir.IntType(WIDTH)), ir.IntType(64))

    return _emit(types.int64(a, b), body)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    return _emit(FLOATS(mask, a, b), lambda e: e.builder.select(e.mask(0), e.lanes(1), e.lanes(2)))


@intrinsic
def pair_sums(_: Any, a: Any, b: Any) -> Any:
    """The sums of neighbouring pairs of lanes in `a`, then in `b`."""

    def body(e: _Emitter) -> Any:
        halves = (_indices(range(first, 2 * WIDTH, 2)) for first in (0, 1))
        return e.builder.fadd(*(e.builder.shuffle_vector(*e.values, half) for half in halves))

    return _emit(FLOATS(a, b), body)


@intrinsic
def total(_: Any, value: Any) -> Any:
    name, kind = f"vector.reduce.fadd.v{WIDTH}f32", ir.FloatType()
    return _emit(
        types.float32(value), lambda e: e.call(name, kind, kind(0), e.values[0], fast=("reassoc",))
    )


def _unary(name: str) -> Any:
    def typer(_: Any, a: Any) -> Any:
        full = f"{name}.v{WIDTH}f32"
        return _emit(FLOATS(a), lambda e: e.call(full, _vector("f32"), e.lanes(0), fast=_FAST))

    return intrinsic(typer)


def _extreme(comparison: str) -> Any:
    def body(e: _Emitter) -> Any:
        # A NaN in the first argument gives the second, so clamped indices stay in bounds.
        a, b = e.lanes(0), e.lanes(1)
        return e.builder.select(e.builder.fcmp_ordered(comparison, a, b), a, b)

    def typer(_: Any, a: Any, b: Any) -> Any:
        return _emit(FLOATS(a, b), body)

    return intrinsic(typer)


floor, rounded, sqrt = _unary("floor"), _unary("rint"), _unary("sqrt")
least, greatest = _extreme("<"), _extreme(">")


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _LanesType) else b

        def body(e: _Emitter) -> Any:
            operands = e.lanes(0, kind), e.lanes(1, kind)
            if kind == INTEGERS:
                return getattr(e.builder, instruction)(*operands)
            return getattr(e.builder, f"f{instruction}")(*operands, flags=("contract", "arcp"))

        return _emit(kind(a, b), body)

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
):
    _define(_operation, _instruction)
