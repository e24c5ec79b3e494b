"""SIMD vector types for numba: sixteen floats, or sixteen complex numbers, as one value. Each element is a lane.

LLVM does not vectorise the loops over links by itself, because it cannot rule out that two links share an antenna. With
these types a kernel reads as the arithmetic of one subcarrier, and runs on whatever vector unit the processor has. The
functions here work only inside a kernel, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_FUSED = ("contract",)


class _Lanes(types.Type):  # type: ignore[misc]
    """The numba type of a real, complex or boolean SIMD vector."""

    pass


_REAL, _COMPLEX, _MASK = (_Lanes(name) for name in ("real lanes", "complex lanes", "mask lanes"))
_LAYOUTS = {_REAL: _FLOATS, _COMPLEX: ir.ArrayType(_FLOATS, 2), _MASK: ir.VectorType(ir.IntType(1), LANES)}
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LAYOUTS[kind]))


def _shuffle(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(places)), places))


def _broadcast(builder: Any, value: Any, count: int = LANES) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, _INT(0))
    return _shuffle(builder, one, one, [0] * count)


def _is_complex(kind: Any) -> bool:
    return kind == _COMPLEX or isinstance(kind, types.Complex)


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Return the real part and any imaginary part of a value as LLVM vectors. A scalar is broadcast."""
    if kind == _COMPLEX:
        return [builder.extract_value(value, part) for part in range(2)]
    if isinstance(kind, _Lanes):
        return [value]
    if _is_complex(kind):
        single = context.cast(builder, value, kind, types.complex64)
        return [_broadcast(builder, builder.extract_value(single, part)) for part in range(2)]
    return [_broadcast(builder, context.cast(builder, value, kind, types.float32))]


def _whole(builder: Any, parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else cgutils.pack_array(builder, parts)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [builder.fadd(x, y, flags=_FUSED) for x, y in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    products = [builder.fmul(x, y, flags=_FUSED) for x in a for y in b]
    if len(products) < 4:
        return products
    return _add(builder, products[:2], [builder.fneg(products[3]), products[2]])


def _operator(
    operations: list[Any], lower: Callable[[Any, list[Any], list[Any]], list[Any]], result: Any = None
) -> None:
    """Overload binary `operations` for two SIMD vectors, or for a vector and a scalar."""

    def typer(a: Any, b: Any) -> Any:
        if isinstance(a, _Lanes) or isinstance(b, _Lanes):
            return result or (_COMPLEX if _is_complex(a) or _is_complex(b) else _REAL)
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_parts(context, builder, *pair) for pair in zip(signature.args, values, strict=True))
        return _whole(builder, lower(builder, a, b))

    for operation in operations:
        type_callable(operation)(lambda _: typer)
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(operation, *kinds)(build)


_operator([operator.add, operator.iadd], _add)
_operator([operator.sub, operator.isub], _subtract)
_operator([operator.mul, operator.imul], _multiply)
_operator([operator.gt], lambda builder, a, b: [builder.fcmp_ordered(">", a[0], b[0])], _MASK)
_operator([operator.lt], lambda builder, a, b: [builder.fcmp_ordered("<", a[0], b[0])], _MASK)
_operator([operator.and_], lambda builder, a, b: [builder.and_(a[0], b[0])], _MASK)


def _on_parts(result: Any, kinds: tuple[Any, ...], lower: Callable[..., list[Any]]) -> tuple[Any, Any]:
    """Return an intrinsic's signature and code generator. `lower` takes the builder and each argument's parts."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        parts = (_parts(context, builder, *pair) for pair in zip(kinds, values, strict=True))
        return _whole(builder, lower(builder, *parts))

    return result(*kinds), build


def typed(function: Callable[..., Any]) -> Any:
    """Declare a numba intrinsic. `function` maps the arguments' types to a signature and a code generator."""
    return intrinsic(function)


@typed
def sums_at_once(_: Any) -> Any:
    """Return how many complex accumulators fit in the registers beside their terms: 4 with AVX-512, otherwise 2."""

    def build(context: Any, *_: Any) -> Any:
        *_, features = context.codegen().magic_tuple()
        return context.get_constant(types.intp, 4 if "+avx512f" in features.split(",") else 2)

    return types.intp(), build


@typed
def spread(_: Any, number: Any) -> Any:
    """Broadcast a scalar to every lane."""
    return _on_parts(_COMPLEX if _is_complex(number) else _REAL, (number,), lambda _, parts: parts)


@typed
def join(_: Any, re: Any, im: Any) -> Any:
    """Return re + j im."""
    return _on_parts(_COMPLEX, (re, im), lambda _, a, b: a + b)


@typed
def real(_: Any, z: Any) -> Any:
    return _on_parts(_REAL, (z,), lambda _, parts: parts[:1])


@typed
def imag(_: Any, z: Any) -> Any:
    return _on_parts(_REAL, (z,), lambda _, parts: parts[1:])


@typed
def conj(_: Any, z: Any) -> Any:
    return _on_parts(_COMPLEX, (z,), lambda builder, parts: [parts[0], builder.fneg(parts[1])])


@typed
def power(_: Any, z: Any) -> Any:
    """Return |z|^2 of a complex vector."""
    return _on_parts(_REAL, (z,), lambda builder, z: _add(builder, *(_multiply(builder, [x], [x]) for x in z)))


@typed
def root(_: Any, x: Any) -> Any:
    return _on_parts(_REAL, (x,), lambda builder, x: [_call(builder, f"sqrt.v{LANES}f32", _FLOATS, *x)])


@typed
def inverse(_: Any, x: Any) -> Any:
    """Return 1 / x, or 0 where x is not positive, which marks a value that was not measured."""

    def lower(builder: Any, x: list[Any]) -> list[Any]:
        zero, one = (ir.Constant(_FLOATS, [value] * LANES) for value in (0.0, 1.0))
        # Below this the quotient overflows.
        usable = builder.fcmp_ordered(">", x[0], ir.Constant(_FLOATS, [2.0**-126] * LANES))
        return [builder.select(usable, builder.fdiv(one, x[0]), zero)]

    return _on_parts(_REAL, (x,), lower)


@typed
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Select lane by lane, as `np.where`. `yes` and `no` must be both real or both complex."""
    return _on_parts(
        _COMPLEX if _is_complex(yes) else _REAL,
        (mask, yes, no),
        lambda builder, mask, yes, no: [builder.select(mask[0], *pair) for pair in zip(yes, no, strict=True)],
    )


@typed
def larger(_: Any, a: Any, b: Any) -> Any:
    """Return the maximum in each lane, or `b` where `a` is NaN."""
    return _on_parts(_REAL, (a, b), lambda builder, a, b: [builder.select(builder.fcmp_ordered(">", *a, *b), *a, *b)])


@typed
def total(_: Any, x: Any) -> Any:
    """Return the sum of a real vector's lanes. The order of addition is fixed, so the result is reproducible."""

    def lower(builder: Any, parts: list[Any]) -> list[Any]:
        (x,), count = parts, LANES
        while count := count // 2:
            x = builder.fadd(*(_shuffle(builder, x, x, list(range(at, at + count))) for at in (0, count)))
        return [builder.extract_element(x, _INT(0))]

    return _on_parts(types.float32, (x,), lower)


@typed
def interleaved(_: Any, z: Any) -> Any:
    """Interleave the two halves of a complex vector: output lane 2 n is lane n, and 2 n + 1 is lane n + 8."""
    places = [n // 2 + n % 2 * LANES // 2 for n in range(LANES)]
    return _on_parts(_COMPLEX, (z,), lambda builder, z: [_shuffle(builder, x, x, places) for x in z])


@typed
def swapped(_: Any, z: Any) -> Any:
    """Exchange the two halves of a complex vector."""
    places = [n ^ LANES // 2 for n in range(LANES)]
    return _on_parts(_COMPLEX, (z,), lambda builder, z: [_shuffle(builder, x, x, places) for x in z])


@typed
def anywhere(_: Any, mask: Any) -> Any:
    """Return whether any lane of the mask is true."""
    bits = ir.IntType(LANES)
    return _on_parts(
        types.boolean,
        (mask,),
        lambda builder, mask: [builder.icmp_unsigned("!=", builder.bitcast(*mask, bits), bits(0))],
    )


def _address(context: Any, builder: Any, kinds: Any, values: Any, pointee: Any) -> Any:
    """Return a pointer to array[index]. Missing trailing indices are 0."""
    array, places = context.make_array(kinds[0])(context, builder, values[0]), cgutils.unpack_tuple(builder, values[1])
    index = [context.cast(builder, *pair, types.intp) for pair in zip(places, kinds[1], strict=True)]
    index += [context.get_constant(types.intp, 0)] * (kinds[0].ndim - len(index))
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kinds[0], array, index), pointee.as_pointer())


def _loading(kind: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, signature.args, values, _FLOATS)
        return _whole(
            builder, [builder.load(builder.gep(first, [_INT(n)]), align=4) for n in range(1 + (kind == _COMPLEX))]
        )

    return (kind(array, index), build) if array.dtype == types.float32 and array.layout == "C" else None


@typed
def load(_: Any, array: Any, index: Any) -> Any:
    """Load sixteen floats, starting at array[index]. `index` is a tuple."""
    return _loading(_REAL, array, index)


@typed
def load_complex(_: Any, array: Any, index: Any) -> Any:
    """Load a complex vector that is stored as sixteen real parts and then sixteen imaginary parts."""
    return _loading(_COMPLEX, array, index)


@typed
def load_words(_: Any, address: Any) -> Any:
    """Load sixteen packed IQ samples from an address. Each is a 32-bit word: a 16-bit I, then a 16-bit Q."""

    def build(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vector = ir.VectorType(_INT, LANES)
        words = builder.load(builder.inttoptr(values[0], vector.as_pointer()), align=1)
        half = ir.Constant(vector, [16] * LANES)
        return _whole(
            builder, [builder.sitofp(builder.ashr(x, half), _FLOATS) for x in (builder.shl(words, half), words)]
        )

    return _COMPLEX(types.int64), build


@typed
def gather(_: Any, array: Any, row: Any, places: Any, index: Any) -> Any:
    """Load sixteen scattered columns of a complex64 row. Their indices are the int32 that start at places[index]."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = _address(context, builder, signature.args[:2], values[:2], ir.DoubleType())
        first = _address(context, builder, signature.args[2:], values[2:], _INT)
        pairs = ir.Constant(ir.VectorType(ir.DoubleType(), LANES), None)
        for n in range(LANES):
            place = builder.load(builder.gep(first, [_INT(n)]))
            pairs = builder.insert_element(pairs, builder.load(builder.gep(source, [place]), align=4), _INT(n))
        found = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * LANES))
        return _whole(builder, [_shuffle(builder, found, found, list(range(n, 2 * LANES, 2))) for n in range(2)])

    fits = (array.dtype, places.dtype, array.layout, places.layout) == (types.complex64, types.int32, "C", "C")
    return (_COMPLEX(array, row, places, index), build) if fits else None


@typed
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector in the layout that `load` or `load_complex` reads."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _address(context, builder, signature.args, values, _FLOATS)
        for n, part in enumerate(_parts(context, builder, value, values[2])):
            builder.store(part, builder.gep(first, [_INT(n)]), align=4)

    return (types.none(array, index, value), build) if array.dtype == types.float32 and array.layout == "C" else None


@typed
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Prefetch the cache line of array[index]. The index may be out of bounds."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _address(context, builder, signature.args, values, ir.IntType(8))
        _call(builder, "prefetch.p0", ir.VoidType(), place, _INT(0), _INT(3), _INT(1))

    return types.none(array, index), build


def _inside_row(context: Any, builder: Any, signature: Any, values: Any, whole: Any, partial: Any) -> None:
    """Emit a branch: `whole()` if the row has sixteen more columns, and `partial(count)` for fewer at its end."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    column = context.cast(builder, builder.extract_value(values[1], 1), signature.args[1][1], types.intp)
    count = builder.sub(builder.extract_value(array.shape, 1), column)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True) as (fits, ends):
        with fits:
            whole()
        with ends:
            partial(count)


@typed
def load_row(_: Any, array: Any, index: Any, scale: Any) -> Any:
    """Load sixteen columns of an ordinary real or complex [row, column] array, times `scale`; 0 past the row's end."""
    width = 1 + _is_complex(array.dtype)
    number = array.dtype.underlying_float if width == 2 else array.dtype

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(number), width * LANES)
        source = _address(context, builder, signature.args, values, vector)
        held, padded = (cgutils.alloca_once(builder, vector) for _ in range(2))

        def partial(count: Any) -> None:
            builder.store(ir.Constant(vector, None), padded)
            cgutils.raw_memcpy(builder, padded, source, count, array.dtype.bitwidth // 8)
            builder.store(builder.load(padded), held)

        _inside_row(
            context, builder, signature, values, lambda: builder.store(builder.load(source, align=4), held), partial
        )
        factor = _broadcast(builder, context.cast(builder, values[2], scale, number), width * LANES)
        # Scale before narrowing, because the unscaled value may not fit single precision.
        found = builder.fmul(builder.load(held), factor)
        found = (
            found if number == types.float32 else builder.fptrunc(found, ir.VectorType(ir.FloatType(), width * LANES))
        )
        return _whole(
            builder, [_shuffle(builder, found, found, list(range(n, width * LANES, width))) for n in range(width)]
        )

    return ((_COMPLEX if width == 2 else _REAL)(array, index, scale), build) if array.layout == "C" else None


@typed
def store_row(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector in an ordinary single-precision [row, column] array, stopping at the row's end."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = _parts(context, builder, value, values[2])
        row = _shuffle(builder, parts[0], parts[-1], [n + LANES * p for n in range(LANES) for p in range(len(parts))])
        target, held = (
            _address(context, builder, signature.args, values, row.type),
            cgutils.alloca_once(builder, row.type),
        )

        def partial(count: Any) -> None:
            builder.store(row, held)
            cgutils.raw_memcpy(builder, target, held, count, 4 * len(parts))

        _inside_row(context, builder, signature, values, lambda: builder.store(row, target, align=4), partial)

    fits = array.dtype == (types.complex64 if _is_complex(value) else types.float32) and array.layout == "C"
    return (types.none(array, index, value), build) if fits else None
