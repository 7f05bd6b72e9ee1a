"""The gather and scatter for four corners of I, Q and U, which take most of such a map's time.

Corners 0 and 1 are nearly always consecutive pixels, and so are 2 and 3. A pair is then six consecutive
numbers. numba does not vectorise those, so that step is written in LLVM's portable instructions. It must stay
in this file: numba's cache only notices changes to a kernel's own file.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._base import Array, compiled

_VECTORS = ((0, 4), (4, 2))  # the offset and lanes of each part of a pair; one vector of six is slower
_SAMPLES_AHEAD = 64  # far enough to hide the memory's latency
_FUSED = ("contract",)
_INT = ir.IntType(32)
_inlined: Callable[..., Callable[..., Any]] = intrinsic  # callers leave out the first parameter


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[tuple[Any, Any, Any]]:
    """For each part of a pair: its weights, its amplitudes, and their address."""

    def load(argument: int, offset: int, lanes: int) -> tuple[Any, Any]:
        kind = signature.args[argument]
        first = builder.gep(_address(context, builder, kind, *arguments[argument : argument + 2]), [_INT(offset)])
        address = builder.bitcast(first, ir.VectorType(context.get_data_type(kind.dtype), lanes).as_pointer())
        return builder.load(address, align=4), address

    for part in _VECTORS:
        (weights, _), (values, address) = load(0, *part), load(2, *part)
        yield weights if weights.type == values.type else builder.fpext(weights, values.type), values, address


@_inlined
def _pair_dot(_typing: Any, weight: Any, _at: Any, amplitudes: Any, _first: Any) -> Any:
    """weight[at : at + 6] @ amplitudes[first : first + 6]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        four, total = (builder.fmul(w, a, flags=_FUSED) for w, a, _ in _vectors(context, builder, signature, arguments))
        for lanes in ([0, 1], [2, 3]):
            total = builder.fadd(total, builder.shuffle_vector(four, four, ir.VectorType(_INT, 2)(lanes)), flags=_FUSED)
        return builder.fadd(*(builder.extract_element(total, _INT(lane)) for lane in range(2)))

    return amplitudes.dtype(weight, types.uint64, amplitudes, types.uint64), generate


@_inlined
def _pair_add(_typing: Any, weight: Any, _at: Any, amplitudes: Any, _first: Any, _value: Any) -> Any:
    """amplitudes[first : first + 6] += value * weight[at : at + 6]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for weights, values, address in _vectors(context, builder, signature, arguments):
            scale = values.type(None)
            for lane in range(values.type.count):
                scale = builder.insert_element(scale, arguments[4], _INT(lane))
            total = builder.fadd(values, builder.fmul(weights, scale, flags=_FUSED), flags=_FUSED)
            builder.store(total, address, align=4)

    return types.void(weight, types.uint64, amplitudes, types.uint64, amplitudes.dtype), generate


@_inlined
def _prefetch(_typing: Any, array: Any, _at: Any) -> Any:
    """Ask for array[at] to be cached. It is only a hint, so `at` may lie past the end."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *arguments), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        to_read, in_every_cache, as_data = _INT(0), _INT(3), _INT(1)
        builder.call(hint, [address, to_read, in_every_cache, as_data])

    return types.void(array, types.uint64), generate


@compiled
def gather(index: Array, weight: Array, amplitudes: Array, out: Array, base: Array, sign: int) -> None:
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for t in range(np.uint64(len(out))):
        at, ahead, total = four * t, four * (t + np.uint64(_SAMPLES_AHEAD)), amplitudes.dtype.type(0)
        _prefetch(index, ahead)
        _prefetch(weight, three * ahead)
        if index[at + one] == index[at] + 1 and index[at + three] == index[at + two] + 1:
            for left in (at, at + two):
                total += _pair_dot(weight, three * left, amplitudes, three * np.uint32(index[left]))
        else:
            for c in range(at, at + four):
                for j in range(three):
                    total += weight[three * c + j] * amplitudes[three * np.uint32(index[c]) + j]
        total *= amplitudes.dtype.type(sign)
        out[t] = base[t] + total if len(base) else total


@compiled
def scatter(index: Array, weight: Array, samples: Array, amplitudes: Array) -> None:
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    n, third = np.uint64(len(samples)), np.uint64((len(samples) + 2) // 3)
    for step in range(third):
        for t in (step, step + third, step + two * third):  # neighbours share pixels, and would wait for each other
            if t >= n:
                break
            at, ahead, value = four * t, four * (t + np.uint64(_SAMPLES_AHEAD)), amplitudes.dtype.type(samples[t])
            _prefetch(index, ahead)
            _prefetch(weight, three * ahead)
            if index[at + one] == index[at] + 1 and index[at + three] == index[at + two] + 1:
                for left in (at, at + two):
                    _pair_add(weight, three * left, amplitudes, three * np.uint32(index[left]), value)
            else:
                for c in range(at, at + four):
                    for j in range(three):
                        amplitudes[three * np.uint32(index[c]) + j] += weight[three * c + j] * value
