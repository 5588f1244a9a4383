"""Results as JSON."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.tree import Tree


def to_json(record: Any) -> dict[str, Any]:
    """A result dataclass as plain data, without the fields marked `metadata={"json": False}`.

    Trees become Newick, alignments map names to rows, and arrays become lists. JSON has no NaN
    or infinity, so they become null.
    """
    return {
        field.name: _plain(getattr(record, field.name))
        for field in dataclasses.fields(record)
        if field.metadata.get("json", True)
    }


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Tree):
        return value.newick()
    if isinstance(value, Alignment):
        return value.rows()
    if isinstance(value, Sequences):
        return dict(zip(value.names, value.rows, strict=True))
    if dataclasses.is_dataclass(value):
        return to_json(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Iterable):
        return [_plain(item) for item in value]
    raise TypeError(f"{type(value).__name__} has no JSON form")
