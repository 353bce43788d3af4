"""Words of 64 bits at any byte of an array, for kernels. They are in the machine's byte order."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ftr_dask.kernels.jit import IS_COMPILED, intrinsic
from ftr_dask.kernels.lanes import address

_WORD = ir.IntType(64)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(address(context, builder, signature, args), _WORD.as_pointer())


def _load(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return types.uint64(array, offset), generate


def _store(context: Any, array: Any, offset: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=1)

    return types.void(array, offset, types.uint64), generate


def _length(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sub(_WORD(64), builder.ctlz(args[0], ir.IntType(1)(0)))

    return types.int64(types.uint64), generate


def _load_plainly(array: np.ndarray, offset: int) -> np.uint64:
    return array[offset : offset + 8].view(np.uint64)[0]


def _store_plainly(array: np.ndarray, offset: int, word: np.uint64) -> None:
    array[offset : offset + 8].view(np.uint64)[0] = word


def _length_plainly(word: np.uint64) -> int:
    return int(word).bit_length()


load_word: Any = intrinsic(_load) if IS_COMPILED else _load_plainly
store_word: Any = intrinsic(_store) if IS_COMPILED else _store_plainly
bit_length: Any = intrinsic(_length) if IS_COMPILED else _length_plainly
