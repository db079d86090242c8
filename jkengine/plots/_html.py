"""The parts of a page that needs no other file. Everything that is given as text stays text."""

import base64
import html
import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure

from jkengine._results import printable
from jkengine.plots._style import with_fonts

_STYLE = """body{font:16px/1.5 system-ui,sans-serif;margin:2rem auto;padding:0 1rem;color:#222;overflow-wrap:break-word}
h1{font-size:1.5rem}h2{font-size:1.15rem;margin-top:2rem}.answer{font-size:1.25rem;border-left:4px solid #0072B2;
padding-left:1rem}table{border-collapse:collapse;font-size:14px;font-variant-numeric:tabular-nums}
td,th{padding:.2rem .6rem;text-align:right;border-bottom:1px solid #ddd;white-space:nowrap}
td:first-child,th:first-child,.words td{text-align:left}.words td,th{white-space:normal}small{color:#666}
img{max-width:100%}
.wide{overflow-x:auto}.panels{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(26rem,100%),1fr));gap:1rem;
align-items:start}pre{white-space:pre-wrap}.warning{background:#fff3e0;padding:.5rem}"""
_PHONE_INCHES, _PHONE_LETTERS = 4.0, 36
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


def _as_address(figure: Any, dots_an_inch: int) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=dots_an_inch)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def image(figure: Any, description: str) -> str:
    """A phone gets it drawn again, narrower and with its legend below, so that its text keeps its size."""
    ax, (width, height) = with_fonts(figure.axes[0]), figure.get_size_inches()
    wide = _as_address(figure, 130)
    figure.suptitle(textwrap.fill(ax.get_title(), _PHONE_LETTERS), fontsize="medium")
    ax.set_title("")
    ax.tick_params("x", labelsize="small")
    ax.set_xlabel(textwrap.fill(ax.get_xlabel(), _PHONE_LETTERS))
    if (key := ax.get_legend()) is not None:
        labels = [one.get_text() for one in key.get_texts()]
        figure.legend(key.legend_handles, labels, loc="outside lower left", frameon=False, fontsize="small")
        key.remove()
        height += 0.2 * len(labels)
    figure.set_size_inches(min(width, _PHONE_INCHES), height)
    return (
        f'<picture><source media="(max-width:32rem)" srcset="{_as_address(with_fonts(figure), 170)}">'
        f'<img alt="{text(description)}" src="{wide}"></picture>'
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
