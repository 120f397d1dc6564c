"""The decorators behind every kernel, and the machine-level operations that kernels share.

Kernels use no fast-math, so but for `summed`, a vectorised loop gives the same bits as a scalar
one. They are compiled without Numba's memory runtime: a kernel that allocates does not compile.
"""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import caching, cgutils
from numba.extending import intrinsic

from dkrun.cache import cache_directory, warn_once

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
#: Every kernel, and every constant that one uses, is in these folders of the package.
KERNEL_FOLDERS = ("numerics", "formula", "solvers")
_NO_CACHE = (
    "compiled kernels cannot be kept, perhaps as the disk is full, so every run compiles them "
    "again. Set DKRUN_CACHE_DIR to a folder with room"
)


def fingerprint(package: Path) -> str:
    """A hash of all that the machine code depends on: sources, compiler and processor.

    Numba notices a change to a kernel's own file, but not to what it takes from others.
    """
    settings = numba.config
    processor = settings.CPU_NAME or binding.get_host_cpu_name()
    features = settings.CPU_FEATURES or binding.get_host_cpu_features().flatten()
    compiler = sys.version_info[:2], numba.__version__, llvmlite.__version__, settings.BOUNDSCHECK
    digest = hashlib.sha256(repr((processor, features, settings.ENABLE_AVX, compiler)).encode())
    for folder in KERNEL_FOLDERS:
        for source in sorted((package / folder).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


@functools.cache
def _cache_path() -> str | None:
    try:
        return str(cache_directory(f"kernels-{fingerprint(Path(__file__).parents[1])}"))
    except OSError:
        warn_once(_NO_CACHE)
        return None


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, but a damaged entry is compiled again, and a failure to save is no error."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:
            warn_once("the cache of compiled kernels was damaged, and is being rebuilt")
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Processes that save at the same moment can leave one's code under the other's types.
        return found if found is None or tuple(found.signature.args) == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            warn_once(_NO_CACHE)


def kernel(function: Function) -> Function:
    """Compile on first call, and keep the result on disk for every process."""
    return _cached(function, forceinline=True)


def large_kernel(function: Function) -> Function:
    """A kernel that its callers call instead of absorbing it, which saves compile time."""
    return _cached(function, forceinline=False)


def thin_kernel(function: Function) -> Function:
    """A kernel that mostly calls others. Its callers paste it in, which saves compile time."""
    return _cached(function, inline="always")


def _cached(function: Function, **inlining: object) -> Function:
    dispatcher = numba.njit(**inlining, **_OPTIONS)(function)
    if (path := _cache_path()) and not numba.config.DISABLE_JIT:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, path
        try:
            dispatcher._cache = _Cache(function)  # All that cache=True does, with our own class.
        except (OSError, RuntimeError):
            warn_once(_NO_CACHE)
        finally:
            numba.config.CACHE_DIR = previous
    return cast(Function, dispatcher)


_entries: dict[object, Callable[..., Any]] = {}


def _form(value: Any) -> object:
    """All that decides a value's type for Numba, found far sooner than that type."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    if isinstance(value, tuple):
        return type(value), *map(_form, value)
    return type(value), isinstance(value, int) and value >= 2**63


class Entries(dict[Any, Callable[..., Any]]):
    """Calls kernels without the look-up of their arguments' types, which takes up to 15 µs.

    Each kernel must therefore get the same types every time.
    """

    def of(self, kernel: Any, *arguments: Any) -> Callable[..., Any]:
        if kernel not in self:
            if (key := (kernel, _form(arguments))) not in _entries:
                _entries[key] = kernel.compile(tuple(map(numba.typeof, arguments)))
            self[kernel] = _entries[key]
        return self[kernel]

    def call(self, kernel: Any, *arguments: Any) -> Any:
        return (self.get(kernel) or self.of(kernel, *arguments))(*arguments)


def inner(function: Function) -> Function:
    """A kernel that only other kernels call, which is much quicker to compile."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """Compile into the loop of the calling kernel, so that the loop can be vectorised."""
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
    )


def _reinterpretation(source: Any, target: Any) -> Any:
    def typing(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typing)


float64_bits = _reinterpretation(types.float64, types.int64)
float64_from_bits = _reinterpretation(types.int64, types.float64)
float32_bits = _reinterpretation(types.float32, types.int32)
float32_from_bits = _reinterpretation(types.int32, types.float32)


def _fused_multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        from llvmlite import ir

        real = context.get_value_type(a)
        signature = ir.FunctionType(real, [real] * 3)
        return builder.call(
            builder.module.declare_intrinsic("llvm.fmuladd", [real], signature), arguments
        )

    return a(a, a, a), generate


def _add_in_any_order(_: Any, total: Any, term: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc",))

    return types.float64(types.float64, types.float64), generate


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


def _copy(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        first = _address(context, builder, target, *arguments[:2])
        second = _address(context, builder, source, *arguments[2:4])
        cgutils.raw_memcpy(builder, first, second, arguments[4], source.dtype.bitwidth // 8)

    return types.void(target, types.intp, source, types.intp, types.intp), generate


def _share_out(_: Any, target: Any, at: Any, weight: Any, share: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        from llvmlite import ir

        pair, index = ir.VectorType(ir.DoubleType(), 2), ir.IntType(32)
        weights, shares = (
            builder.insert_element(builder.insert_element(pair(None), x, index(0)), x, index(1))
            for x in arguments[2:]
        )
        shares = builder.fadd(builder.fmul(shares, pair([-1.0, 1.0])), pair([1.0, 0.0]))
        place = _address(context, builder, target, *arguments[:2])
        place = builder.bitcast(place, pair.as_pointer())
        sums = builder.fadd(builder.load(place, align=8, typ=pair), builder.fmul(weights, shares))
        builder.store(sums, place, align=8)

    return types.void(target, types.intp, types.float64, types.float64), generate


#: fma(a, b, c) = a·b + c, in the precision of a.
fma = intrinsic(_fused_multiply_add)
#: total = summed(total, term) lets a loop keep partial sums, in an order fixed for each processor.
summed = intrinsic(_add_in_any_order)
#: copy(target, to, source, start, count), between contiguous arrays of one type.
copy = intrinsic(_copy)
#: share_out(target, at, w, f) adds w·(1 − f) and w·f to two adjacent numbers, in one operation.
share_out = intrinsic(_share_out)
