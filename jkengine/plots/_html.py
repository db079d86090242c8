"""The parts of a page that needs no other file. Everything that is given as text stays text."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure

from jkengine._results import printable

_STYLE = """body{font:16px/1.5 system-ui,sans-serif;margin:2rem auto;padding:0 1rem;color:#222;overflow-wrap:break-word}
h1{font-size:1.5rem}h2{font-size:1.15rem;margin-top:2rem}.answer{font-size:1.25rem;border-left:4px solid #0072B2;
padding-left:1rem}table{border-collapse:collapse;font-size:14px;font-variant-numeric:tabular-nums}
td,th{padding:.2rem .6rem;text-align:right;border-bottom:1px solid #ddd;white-space:nowrap}
td:first-child,th:first-child,.words td{text-align:left}.words td,th{white-space:normal}small{color:#666}
img{max-width:100%}
.wide{overflow-x:auto}.panels{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(26rem,100%),1fr));gap:1rem;
align-items:start}pre{white-space:pre-wrap}.warning{background:#fff3e0;padding:.5rem}"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def new_axes(height: float = 3.8, width: float = 7.5) -> Any:
    """Axes that need no window and leave pyplot's state alone."""
    return Figure(figsize=(width, height), layout="constrained").add_subplot()


def text(value: object) -> str:
    return html.escape(printable(value))


def element(tag: str, content: object, kind: str = "") -> str:
    opening = f"{tag} class={kind}" if kind else tag
    return f"<{opening}>{text(content)}</{tag}>"


def bullets(lines: Iterable[str]) -> str:
    return "<ul>" + "".join(element("li", line) for line in lines) + "</ul>"


def image(figure: Any, description: str) -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():  # A name in a script that the font lacks is still right in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(picture, format="png", dpi=130)
    return (
        f'<img alt="{text(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "") -> str:
    lines = ["".join(element("th", heading) for heading in headings)] if headings else []
    lines += ["".join(element("td", cell) for cell in row) for row in rows]
    return f'<div class="wide {kind}"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def document(title: str, body: Iterable[str], width_in_rem: int) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">{element("title", title)}'
        f"<style>{_STYLE}body{{max-width:{width_in_rem}rem}}</style>{element('h1', title)}{''.join(body)}</html>"
    )
