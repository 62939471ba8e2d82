"""An HTML page with no script and no outside file. Everything put on it is escaped."""

import base64
import io
import os
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxcop.data.checks import day_text
from jaxcop.storage import outputs

_MOST_ROWS = 30
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: white; max-width: 1000px;
  margin: 0 auto; padding: 1rem 1.5rem 4rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dce1 }
nav a { margin-right: 1rem; color: #1f5fa8; white-space: nowrap } nav { margin: .6rem 0 }
img { width: 100%; margin: .5rem 0 } summary { cursor: pointer; color: #1f5fa8 }
.rows { overflow: auto; max-height: 48rem; margin: .5rem 0 }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
th, td { padding: .2rem .6rem; text-align: left; border-bottom: 1px solid #e8eaed } .number {
  text-align: right; white-space: nowrap }
th { position: sticky; top: 0; background: #f4f5f7 }
.cards { display: flex; flex-wrap: wrap; gap: .7rem } .cards div { flex: 1 1 9rem; background:
  #f4f5f7; padding: .6rem .9rem; border-radius: 6px }
.cards b { display: block; font-size: 1.5rem } small { color: #59626d }
.good, .doubt { padding: .6rem .9rem; border-left: 4px solid #2e7d4f; background: #eef7f1; margin:
  1rem 0 }
.doubt { border-color: #c8501e; background: #fdf2ec }
"""


def _cell(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return day_text(value)
    if isinstance(value, float | np.floating):
        return (
            ""
            if np.isnan(value)
            else f"{value:,.0f}"
            if abs(float(value)) >= 1000
            else f"{value:.4g}"
        )
    return escape(str(value))


def _items(messages: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(message)}</li>" for message in messages) + "</ul>"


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
        self._parts += [f"<p>{escape(words)}</p>"] * bool(words)

    def cards(self, figures: Iterable[tuple[str, str, str]]) -> None:
        """Headline figures: each a name, a value and a remark."""
        cards = (
            f"<div>{escape(name)}<b>{escape(value)}</b><small>{escape(remark)}</small></div>"
            for name, value, remark in figures
        )
        self._parts.append(f'<div class="cards">{"".join(cards)}</div>')

    def verdict(self, words: str, doubts: list[str]) -> None:
        """Whether the result can be trusted.

        The first few doubts are shown, and the rest folded away.
        """
        more = (
            f"<details><summary>{len(doubts) - 6} more</summary>{_items(doubts[6:])}</details>"
            * (len(doubts) > 6)
        )
        self._parts.append(
            f'<div class="{"doubt" if doubts else "good"}"><b>{escape(words)}</b>'
            f"{_items(doubts[:6]) * bool(doubts)}{more}</div>"
        )

    def table(self, rows: pd.DataFrame, title: str = "", folded: bool = False) -> None:
        """A table. A long one is folded under its title."""
        kinds = [' class="number"' * pd.api.types.is_numeric_dtype(kind) for kind in rows.dtypes]

        def line(tag: str, values: Iterable[Any]) -> str:
            return (
                "<tr>"
                + "".join(
                    f"<{tag}{kind}>{_cell(value)}</{tag}>"
                    for kind, value in zip(kinds, values, strict=True)
                )
                + "</tr>"
            )

        body = "".join(line("td", values) for values in rows.itertuples(index=False, name=None))
        html = f'<div class="rows"><table>{line("th", rows.columns)}{body}</table></div>'
        if folded or len(rows) > _MOST_ROWS:
            self._parts.append(
                f"<details><summary>{escape(title)} ({len(rows):,} rows)</summary>{html}</details>"
            )
        else:
            self._parts.append(f"<p><b>{escape(title)}</b></p>" * bool(title) + html)

    def figure(self, figure: Figure, description: str) -> None:
        """A plot, as an image inside the page."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still have the name
            figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
        self._parts.append(f'<img alt="{escape(description)}" src="{source}">')

    def record(self, info: Mapping[str, Any]) -> None:
        """The last section: how the result was made."""
        self.section("The run", " ".join(info.get("notes", [])))
        parts = {
            **{
                part: {"name": values} if isinstance(values, str) else values
                for part, values in info["settings"].items()
            },
            "seconds": info["seconds"],
            "versions": info["versions"] | {"device": info["device"]},
        }
        rows = [
            (f"{part}.{key}", str(value))
            for part, values in parts.items()
            for key, value in (values or {}).items()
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


def model_text(settings: Mapping[str, Any]) -> str:
    """A model in a few words."""
    copula = settings["copula"]
    margins = settings["margins"]
    opening = f"The {copula['model']} copula ({copula['family']})"
    variational = settings["inference"]["method"] == "variational"
    caveat = (
        " It is fitted by a variational method, so every interval and band is approximate."
        * variational
    )
    if not margins:
        return f"{opening}, on uniforms.{caveat}"
    law = f" ({margins['dist']})" if "dist" in margins else ""
    return f"{opening}, with {margins['model']} margins{law}.{caveat}"


def deliver(page: Page, path: str | os.PathLike[str] | None) -> str:
    """The page's text, written to `path` if there is one. Only an earlier report is replaced."""
    html = page.html()
    if path is not None:
        outputs.write(Path(path), "report", html.encode())
    return html
