"""Rows of bits in the forms that people have them, as the packed bytes that an index under Hamming or Jaccard takes."""

from typing import Any

import numpy as np

from ._arrays import real_array
from ._columns import unwrapped

PACKING = "pack them first, as numpy.packbits(rows > 0, axis=1) does"
# With fewer values than this, packed bytes may all be tiny by chance.
FEWEST_TELLING_VALUES = 32


def as_bits(vectors: Any) -> np.ndarray:
    """An array of uint8 with one or two axes, and eight bits in each value."""
    vectors = unwrapped(vectors)
    if isinstance(vectors, str | bytes):
        return hash_rows([vectors])[0]
    if hasattr(vectors, "to_pylist") and len(vectors):
        # An Arrow column that holds no lists may hold hashes.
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
        # sentence-transformers' "binary" is its "ubinary" less 128.
        return array.view(np.uint8) ^ np.uint8(0x80)
    if least < 0 or most > 255:
        raise ValueError(
            f"each value must be a byte of eight bits, but they are from {least} to {most}; "
            "cast signed bytes to int8, or view wider words as uint8"
        )
    return array.astype(np.uint8)


def hash_rows(hashes: Any) -> np.ndarray:
    """A row for each hash, which is bytes or a text in hexadecimal."""
    if isinstance(hashes, np.ndarray) and hashes.dtype.kind == "S":
        # An item of such an array comes without its last zero bytes.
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
