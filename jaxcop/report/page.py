"""An HTML page with no script and no outside file. Everything put on it is escaped."""

import base64
import io
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxcop.core.errors import InputError, counted
from jaxcop.data import markup
from jaxcop.plots import fonts
from jaxcop.storage import outputs

_DPI = 130
_MOST_ROWS = 30
_MOST_WARNINGS = 6
_STYLE = files(__package__).joinpath("page.css").read_text(encoding="utf-8")


def _image(figure: Figure) -> tuple[str, bytes]:
    """A PNG. Where this machine has no font for a name, an SVG leaves it to the reader's fonts."""
    buffer = io.BytesIO()
    if fonts.can_draw(figure):
        figure.set_dpi(_DPI)  # `savefig` would draw it twice
        FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
        return "png", buffer.getvalue()
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        unsigned = {"Creator": None, "Date": None}
        # The padding leaves room for wider letters.
        figure.savefig(buffer, format="svg", metadata=unsigned, bbox_inches="tight", pad_inches=0.4)
    return "svg+xml", buffer.getvalue()


class Page:
    """A report being put together, from the top down."""

    def __init__(self, title: str, subtitle: str) -> None:
        self._title = title
        self._subtitle = subtitle
        self._parts = list[str]()
        self._sections = list[str]()

    def section(self, heading: str, words: str = "") -> None:
        """Start a section."""
        self._parts.append(f'<h2 id="s{len(self._sections)}">{escape(heading)}</h2>')
        self._sections.append(heading)
        self.text(words)

    def text(self, words: str) -> None:
        """A paragraph."""
        if words:
            self._parts.append(f"<p>{escape(words)}</p>")

    def cards(self, figures: Iterable[tuple[str, str, str]]) -> None:
        """Headline figures: each a name, a value and a remark."""
        cards = (
            f"<div>{escape(name)}<b>{escape(value)}</b><small>{escape(remark)}</small></div>"
            for name, value, remark in figures
        )
        self._parts.append(f'<div class="cards">{"".join(cards)}</div>')

    def verdict(self, words: str, messages: list[str], bad: bool = False) -> None:
        """Whether the result can be trusted. Warnings past the first few are folded away."""
        shown = markup.items(messages[:_MOST_WARNINGS])
        if rest := messages[_MOST_WARNINGS:]:
            shown += f"<details><summary>{len(rest)} more</summary>{markup.items(rest)}</details>"
        kind = "doubt" if messages or bad else "good"
        self._parts.append(f'<div class="{kind}"><b>{escape(words)}</b>{shown}</div>')

    def table(self, rows: pd.DataFrame, title: str = "", folded: bool = False) -> None:
        """A table. A long one is folded under its title."""
        html = f'<div class="rows">{markup.table(rows)}</div>'
        if folded or len(rows) > _MOST_ROWS:
            heading = f"{escape(title)} ({counted(len(rows), 'row')})"
            self._parts.append(f"<details><summary>{heading}</summary>{html}</details>")
        else:
            self._parts.append(f"<h3>{escape(title)}</h3>{html}" if title else html)

    def figure(self, figure: Figure, description: str) -> None:
        """A plot, as an image inside the page."""
        kind, content = _image(figure)
        source = f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
        self._parts.append(f'<figure><img alt="{escape(description)}" src="{source}"></figure>')

    @contextmanager
    def if_it_applies(self) -> Iterator[None]:
        """A part that the model may lack. The page then gives the reason."""
        try:
            yield
        except InputError as reason:
            self.text(f"Not shown: {reason}")

    def record(self, info: Mapping[str, Any]) -> None:
        """A section on how the result was made."""
        made = f"It ran on {info['device']}, with jaxcop {info['versions']['jaxcop']}."
        self.section("The run", " ".join([made, *info.get("notes", [])]))
        parts = info["settings"] | {"seconds": info["seconds"]}
        parts["versions"] = info["versions"] | {"device": info["device"]}
        rows = [
            (f"{part}.{key}", str(value))
            for part, values in parts.items()
            for key, value in (
                {"name": values} if isinstance(values, str) else values or {}
            ).items()
            if value not in (None, {}, [])
        ]
        self.table(
            pd.DataFrame(rows, columns=["name", "value"]),
            "Settings, timings and versions",
            folded=True,
        )

    def html(self) -> str:
        """The whole page."""
        links = " ".join(
            f'<a href="#s{i}">{escape(heading)}</a>' for i, heading in enumerate(self._sections)
        )
        return (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width">'
            '<meta http-equiv="Content-Security-Policy" '
            """content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style></head><body><h1>{escape(self._title)}</h1>"
            f"<small>{escape(self._subtitle)}</small><nav>{links}</nav>\n"
            + "\n".join(self._parts)
            + "\n</body></html>\n"
        )


def deliver(page: Page, path: str | os.PathLike[str] | None) -> str:
    """The page's text, written to `path` if there is one. Only an earlier report is replaced."""
    html = page.html()
    if path is not None:
        outputs.write((Path(path), "report", html.encode()))
    return html
