"""A scene as SVG, in which names stay text that can be searched and edited."""

import math

from jaxphylo.core.pictures.scene import GUIDE_INK, INK, SUPPORT_INK, Point, Scene, Text

BASELINE = 0.35  # ems from the middle of a line of text down to its baseline

_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def as_svg(scene: Scene) -> str:
    """One `svg` element, which serves as a file and inside HTML."""
    width, height = math.ceil(scene.width), math.ceil(scene.height)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="Helvetica, Arial, sans-serif">',
        '<rect width="100%" height="100%" fill="white"/>',
        _path(scene.guides, GUIDE_INK, 0.6),
        _path(scene.lines, INK, 1.2),
        _group("supports", scene.supports, scene.support_size, SUPPORT_INK),
        _group("names", scene.names, scene.name_size, INK),
        _group("scale", scene.captions, scene.name_size, INK),
        "</svg>\n",
    ]
    return "\n".join(filter(None, parts))


def _path(lines: list[list[Point]], colour: str, width: float) -> str:
    steps = "".join("M" + " ".join([f"{x:.1f},{y:.1f}" for x, y in line]) for line in lines)
    style = f'fill="none" stroke="{colour}" stroke-width="{width}" stroke-linecap="round"'
    return steps and f'<path {style} d="{steps}"/>'


def _group(kind: str, texts: list[Text], size: float, colour: str) -> str:
    body = "\n".join(_text(text, size) for text in texts)
    return body and f'<g class="{kind}" font-size="{size}" fill="{colour}">\n{body}\n</g>'


def _text(text: Text, size: float) -> str:
    x, y = text.at
    place = f'x="{x:.1f}" y="{y + BASELINE * size:.1f}"'
    if not text.starts_there:
        place += ' text-anchor="end"'
    if text.degrees:
        place += f' transform="rotate({text.degrees:.2f} {x:.1f} {y:.1f})"'
    return f"<text {place}>{text.text.translate(_ESCAPES)}</text>"
