"""A tree in box-drawing characters, a line for each node."""

import numpy as np

from jaxphylo.core.pictures.shape import Shape

_LEFT, _RIGHT, _UP, _DOWN = 1, 2, 4, 8
_GLYPHS = dict(enumerate(" ────┘└┴│┐┌┬│┤├┼")) | {_UP: "│"}  # indexed by the arms of a cell
_NARROWEST = 20


def as_text(shape: Shape, width: int) -> str:
    """The tree in about `width` columns. A label stands to the right of its node."""
    span = max(width - max(map(len, shape.texts)) - 2, _NARROWEST)
    columns, span = _columns(shape, span)
    order = shape.in_order()
    rows = np.argsort(order).tolist()
    arms = np.zeros((len(order), max(columns) + 1), np.uint8)
    for node, parent in enumerate(shape.parents[:-1]):
        arms[rows[node], columns[parent] : columns[node]] |= _RIGHT
        arms[rows[node], columns[parent] + 1 : columns[node] + 1] |= _LEFT
        top, bottom = sorted((rows[node], rows[parent]))
        arms[top:bottom, columns[parent]] |= _DOWN
        arms[top + 1 : bottom + 1, columns[parent]] |= _UP
    lines = [
        f"{cells.tobytes().decode().translate(_GLYPHS).rstrip()} {shape.texts[node]}".rstrip()
        for cells, node in zip(arms, order, strict=True)
    ]
    if shape.scale_bar is not None:
        share, caption = shape.scale_bar
        lines += ["", f"├{'─' * (round(share * span) - 1)}┤ {caption}"]
    return "\n".join(lines)


def _columns(shape: Shape, span: int) -> tuple[list[int], int]:
    """Each node's column, and the columns that depth 1 stands for.

    Even the shortest edge gets a column, so that the topology shows, unless the tree is too deep.
    """
    for scale in (span, span * 4 // 5, span * 3 // 5):
        columns = [round(depth * scale) for depth in shape.depths]
        for node in reversed(range(len(columns) - 1)):
            columns[node] = max(columns[node], columns[shape.parents[node]] + 1)
        if max(columns) <= span:
            return columns, scale
    if max(columns) <= 4 * span:
        return columns, scale
    return [round(depth * span) for depth in shape.depths], span
