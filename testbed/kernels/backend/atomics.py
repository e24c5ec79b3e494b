"""Atomic operations and indirect calls, with which a kernel hands work to another thread without Python.

`control` is an int64 vector that the threads share, and `cell` an index into it. The functions here work only inside a
kernel.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from testbed.kernels.backend.simd import typed

_ORDER = "seq_cst"
_WORD = ir.IntType(64)
# The arguments' address, the thread, and the range.
_CALL = (types.int64,) * 4


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


def _changing(operation: str, control: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(operation, _cell(context, builder, signature, values), values[2], _ORDER)

    return types.int64(control, types.int64, types.int64), build


@typed
def peek(_: Any, control: Any, cell: Any) -> Any:
    """Atomically read a cell."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, signature, values), _ORDER, 8)

    return types.int64(control, types.int64), build


@typed
def add(_: Any, control: Any, cell: Any, value: Any) -> Any:
    """Atomically add to a cell, and return its previous value."""
    return _changing("add", control)


@typed
def exchange(_: Any, control: Any, cell: Any, value: Any) -> Any:
    """Atomically write a cell, and return its previous value."""
    return _changing("xchg", control)


@typed
def relax(_: Any) -> Any:
    """The x86 PAUSE hint for a spin-wait loop, which briefly leaves the core to its other hardware thread."""

    def build(_context: Any, builder: Any, *_: Any) -> None:
        if platform.machine() == "x86_64":
            kind = ir.FunctionType(ir.VoidType(), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause"), [])

    return types.none(), build


@typed
def posted(_: Any, body: Any, arguments: Any) -> Any:
    """Return the addresses of code and arguments with which `call` runs body(*arguments, thread, first, stop).

    They are valid until the calling kernel returns.
    """
    pair = types.UniTuple(types.int64, 2)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        signature = body.get_call_type(context.typing_context, (*arguments, *_CALL[1:]), {})
        kind = context.call_conv.get_function_type(types.none, _CALL)
        entry = ir.Function(builder.module, kind, builder.module.get_unique_name("posted"))
        entry.linkage = "internal"
        inside = ir.IRBuilder(entry.append_basic_block())
        address, *share = context.call_conv.get_arguments(entry)
        held = inside.load(inside.inttoptr(address, values[1].type.as_pointer()))
        context.get_function(body, signature)(inside, [*cgutils.unpack_tuple(inside, held), *share])
        context.call_conv.return_native_none(inside)
        places = (entry, cgutils.alloca_once_value(builder, values[1]))
        return context.make_tuple(builder, pair, [builder.ptrtoint(place, _WORD) for place in places])

    return pair(body, arguments), build


@typed
def call(_: Any, code: Any, arguments: Any, thread: Any, first: Any, stop: Any) -> Any:
    """Run the code at the addresses that `posted` returned, on range(first, stop)."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        entry = builder.inttoptr(values[0], context.call_conv.get_function_type(types.none, _CALL).as_pointer())
        context.call_conv.call_function(builder, entry, types.none, _CALL, values[1:])

    return types.none(types.int64, *_CALL), build
