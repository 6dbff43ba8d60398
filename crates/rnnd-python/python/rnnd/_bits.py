"""Converts vectors of bits to packed bytes, as the Hamming and Jaccard metrics need them.

The Rust module `_rnnd` calls `as_bits` by name, for any input that is not already a contiguous NumPy array of uint8.
"""

from typing import Any

import numpy as np

from ._arrays import real_array
from ._columns import unwrapped

PACKING = "pack them first, as numpy.packbits(rows > 0, axis=1) does"
# An int8 array whose values are all -1, 0 or 1 is refused as unpacked bits only if it has at least this many values. In
# a smaller array, packed bytes could have those values by chance.
FEWEST_TELLING_VALUES = 32


def as_bits(vectors: Any) -> np.ndarray:
    """Returns `vectors` as a uint8 array with one or two axes, and eight bits in each value.

    It takes booleans, which are one bit each; whole numbers from 0 to 255, which are eight bits each; int8 values that
    are such bytes minus 128; and hashes, which are one vector each, as bytes or as hexadecimal strings.
    """
    vectors = unwrapped(vectors)
    if isinstance(vectors, str | bytes):
        return hash_rows([vectors])[0]
    if hasattr(vectors, "to_pylist") and len(vectors):
        # `unwrapped` has converted any Arrow column of lists, so this column has single values, which may be hashes.
        vectors = vectors.to_pylist()
    elif hasattr(vectors, "iloc") and vectors.ndim == 1:
        vectors = vectors.to_numpy()
    is_sequence = isinstance(vectors, list | tuple) or (isinstance(vectors, np.ndarray) and vectors.ndim == 1)
    if is_sequence and len(vectors) and isinstance(vectors[0], str | bytes):
        return hash_rows(vectors)
    array = real_array(vectors)
    if array.dtype == np.uint8:
        return array
    if array.dtype == np.bool_:
        return np.packbits(array, axis=-1)
    if array.size == 0:
        return array.astype(np.uint8)
    if array.dtype.kind not in "iu":
        raise ValueError(
            f"hamming and jaccard measure bits, but the values are {array.dtype}; for their signs, {PACKING}"
        )
    least, most = int(array.min()), int(array.max())
    if array.dtype == np.int8:
        if array.size >= FEWEST_TELLING_VALUES and least >= -1 and most <= 1:
            raise ValueError(f"each int8 value holds eight bits, but all are -1, 0 or 1; if each is one bit, {PACKING}")
        # The int8 "binary" format of sentence-transformers is its uint8 "ubinary" format minus 128. Flipping the top
        # bit adds the 128 back.
        return array.view(np.uint8) ^ np.uint8(0x80)
    if least < 0 or most > 255:
        raise ValueError(
            f"each value must be a byte of eight bits, but they are from {least} to {most}; "
            "cast signed bytes to int8, or view wider words as uint8"
        )
    return array.astype(np.uint8)


def hash_rows(hashes: Any) -> np.ndarray:
    """Returns a uint8 matrix with a row for each hash. A hash is `bytes` or a hexadecimal string."""
    if isinstance(hashes, np.ndarray) and hashes.dtype.kind == "S":
        # NumPy strips trailing zero bytes from the items of such an array, so its buffer is read directly.
        return np.ascontiguousarray(hashes).view(np.uint8).reshape(len(hashes), -1)
    rows = []
    for at, one in enumerate(hashes):
        try:
            rows.append(one if isinstance(one, bytes) else bytes.fromhex(one.removeprefix("0x")))
        except (AttributeError, ValueError):
            raise ValueError(f"row {at} is neither bytes nor a hash in hexadecimal: {one!r}") from None
        if len(rows[at]) != len(rows[0]):
            raise ValueError(f"row {at} has {len(rows[at])} bytes, but the first has {len(rows[0])}")
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1)
