"""Numbers and containers as JSON. Any other value is passed to a function of the caller's."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np

from igjax._jax import is_traced

_DTYPES = ("bool", "int8", "int16", "int32", "int64", "float16", "float32", "float64")


def encode(value: object, other: Callable[[Any], object]) -> Any:
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float:  # JSON cannot hold NaN or infinity as a number
        return value if math.isfinite(value) else {"float": str(value)}
    if type(value) is list:
        return [encode(item, other) for item in value]
    if type(value) is tuple:
        return {"tuple": encode(list(value), other)}
    if type(value) is dict and all(type(key) is str for key in value):
        return {"dict": {key: encode(item, other) for key, item in value.items()}}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if is_traced(value):
            raise ValueError("A traced value cannot be saved. Call save outside jax.jit and grad.")
        array = np.asarray(value)
        array = array if array.dtype.name in _DTYPES else array.astype(float)
        flat = encode(array.ravel().tolist(), other)
        return {"array": flat, "shape": list(array.shape), "dtype": array.dtype.name}
    return other(value)


def decode(item: object, other: Callable[[dict[str, Any]], object]) -> Any:
    match item:
        case list():
            return [decode(part, other) for part in item]
        case {"float": "nan" | "inf" | "-inf" as word}:
            return float(word)
        case {"tuple": list(parts)}:
            return tuple(decode(parts, other))
        case {"dict": dict(parts)}:
            return {key: decode(part, other) for key, part in parts.items()}
        case {"array": list(flat), "shape": list(shape), "dtype": dtype} if dtype in _DTYPES:
            return np.array(decode(flat, other), dtype).reshape(shape)
        case dict():
            return other(item)
    return item


def encode_labels(labels: Iterable[Hashable]) -> Any:
    """Write a label that is not text, a number or a tuple of those as its text."""
    return encode([x.item() if isinstance(x, np.number | np.str_) else x for x in labels], str)


def decode_labels(item: object, dim: int) -> tuple[Hashable, ...]:
    labels = decode(item, str)
    if not isinstance(labels, list) or len(labels) != dim or list in map(type, labels):
        raise ValueError(f"it does not have a label for each of its {dim} columns")
    return tuple(labels)
