"""Words of 64 bits at any byte of an array, for kernels. They are in the machine's byte order."""

from typing import Any

from llvmlite import ir
from numba import types

from ftr_dask.kernels.jit import intrinsic
from ftr_dask.kernels.lanes import address

_WORD = ir.IntType(64)


@intrinsic
def load_word(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.bitcast(address(context, builder, signature, args), _WORD.as_pointer())
        return builder.load(place, align=1)

    return types.uint64(array, offset), generate


@intrinsic
def store_word(context: Any, array: Any, offset: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.bitcast(address(context, builder, signature, args), _WORD.as_pointer())
        builder.store(args[2], place, align=1)

    return types.void(array, offset, types.uint64), generate


@intrinsic
def bit_length(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sub(_WORD(64), builder.ctlz(args[0], ir.IntType(1)(0)))

    return types.int64(types.uint64), generate
