"""`from_object` and `to_object`: between our data and those of other libraries."""

from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from jaxphylo.core.alignment import Alignment
from jaxphylo.core.distances import DistanceMatrix
from jaxphylo.core.errors import InputError, listing
from jaxphylo.core.sequences import Sequences
from jaxphylo.core.symbols import check_type
from jaxphylo.core.tree import Tree
from jaxphylo.io.libraries import arrays, biopython, common, dendropy, skbio

Data = Tree | list[Tree] | Alignment | Sequences | DistanceMatrix

_BY_PACKAGE = {"Bio": biopython, "dendropy": dendropy, "skbio": skbio}
_BY_NAME = {"biopython": biopython, "dendropy": dendropy, "scikit-bio": skbio, "numpy": arrays}


def _origin(given: object) -> tuple[ModuleType | None, set[str]]:
    """An object's library, and its classes there. Their names spare importing the library."""
    bases = [(base.__module__.partition(".")[0], base.__name__) for base in type(given).__mro__]
    for package, library in _BY_PACKAGE.items():
        if classes := {name for home, name in bases if home == package}:
            return library, classes
    return None, set()


def _record(given: object) -> tuple[str | None, str] | None:
    """The name and the letters of another library's single sequence."""
    library, classes = _origin(given)
    is_record = "SeqRecord" in classes or (library is skbio and "Sequence" in classes)
    return library.record(given) if library and is_record else None


def adopted(given: Any, type: str | None = None, *, distances: bool = False) -> Any:
    """Our form of another library's object, and anything else as it is.

    Only with `distances` may an array of numbers be a distance matrix.
    """
    if isinstance(given, np.ndarray):
        return arrays.load(given, None, type, distances)
    library, classes = _origin(given)
    if library is not None and (data := library.load(given, classes, type)) is not None:
        return data
    if isinstance(given, Mapping):
        records = {name: _record(row) for name, row in given.items()}
        return {name: record[1] if record else given[name] for name, record in records.items()}
    if library is not None and not isinstance(given, Iterator):
        raise InputError(f"a {given.__class__.__name__} is no tree, alignment or distance matrix")
    items = list(given) if isinstance(given, Iterator) else given
    if isinstance(items, list | tuple) and items and all(named := [*map(_record, items)]):
        return common.from_named_rows(filter(None, named), type)
    return items


def from_object(
    source: Any, *, names: Sequence[str] | None = None, type: str | None = None
) -> Data:
    """Turn an object of Biopython, DendroPy, scikit-bio or NumPy into ours.

    `names` are those of an array's rows, by default their numbers. An array of numbers is a
    distance matrix if it is square, has floats or a diagonal of zeros, and no `type` is given.
    """
    check_type(type)
    if isinstance(source, np.ndarray):
        return arrays.load(source, names, type, True)
    if names is not None:
        raise InputError("names are for the rows of an array; other objects have their own")
    data = adopted(source, type)
    if isinstance(data, Mapping):
        return common.from_named_rows(((name, str(row)) for name, row in data.items()), type)
    return _checked([adopted(each) for each in data] if isinstance(data, list | tuple) else data)


def to_object(data: Data, library: str) -> Any:
    """Turn a tree, a list of trees, an alignment, sequences or a distance matrix into the object
    that "biopython", "dendropy", "scikit-bio" or "numpy" has for it.
    """
    module = _BY_NAME.get(library.lower().replace("skbio", "scikit-bio"))
    if module is None:
        raise InputError(f"unknown library {library!r}; choose {listing(_BY_NAME)}")
    return module.dump(_checked(data))


def _checked(data: Any) -> Data:
    if isinstance(data, Tree | Alignment | Sequences | DistanceMatrix):
        return data
    if isinstance(data, list | tuple) and all(isinstance(each, Tree) for each in data):
        return list(data)
    wanted = "a tree, trees, an alignment, sequences or a distance matrix"
    raise InputError(f"expected {wanted}, not {type(data).__name__}")
