"""The page that a paper's script writes: its items, what differs, and what is left out."""

import base64
import io
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1000px; margin: auto; padding: 1rem }
h2 { border-bottom: 1px solid #d8dce1; margin-top: 2rem } img { width: 100% }
nav a { margin-right: .8rem; white-space: nowrap } div { overflow: auto }
table { border-collapse: collapse; font-size: 13px; margin: .6rem 0; white-space: nowrap }
th, td { padding: .15rem .5rem; border-bottom: 1px solid #e8eaed; text-align: right }
.differs { border-left: 4px solid #c8501e; padding-left: .7rem }
"""


def number(value: float) -> str:
    """About three digits, and none after the point from 1,000 on."""
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def with_error(estimates: pd.Series, errors: pd.Series) -> pd.Series:
    """Each estimate with its error in brackets."""
    return estimates.map(number) + errors.map(lambda one: f" ({one:.2g})" * (one > 0))


def panels(rows: int, columns: int, height: float = 2.6) -> tuple[Figure, np.ndarray]:
    """A figure as wide as the page, and its (rows, columns) axes."""
    figure = Figure(figsize=(10, rows * height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for one in axes.ravel():
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=8)
    return figure, axes


class Page:
    """It is written again after every addition, so a run that stops leaves what it had."""

    def __init__(self, file: Path, title: str, opening: str) -> None:
        self._file = file
        self._title = title
        self._opening = opening
        self._items = list[str]()
        self._parts = list[str]()
        self._left_out = list[str]()

    def _add(self, html: str) -> None:
        self._parts.append(html)
        links = " ".join(f'<a href="#i{i}">{escape(one)}</a>' for i, one in enumerate(self._items))
        missing = "".join(f"<li>{escape(line)}</li>" for line in self._left_out)
        self._file.write_text(
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(self._title)}'
            f"</title><style>{_STYLE}</style><h1>{escape(self._title)}</h1>"
            f"<p>{escape(self._opening)}</p><nav>{links}</nav>\n"
            + "\n".join(self._parts)
            + f"\n<h2>Left out</h2><ul>{missing}</ul></html>\n",
            encoding="utf-8",
        )

    def item(self, name: str, caption: str) -> None:
        """Start one of the paper's tables or figures."""
        print(name, flush=True)
        self._items.append(name)
        self._add(f'<h2 id="i{len(self._items) - 1}">{escape(name)}</h2><p>{escape(caption)}</p>')

    def text(self, words: str) -> None:
        """A paragraph."""
        self._add(f"<p>{escape(words)}</p>")

    def differs(self, words: str) -> None:
        """A line on a difference from the paper."""
        self._add(f'<p class="differs">{escape(words)}</p>')

    def left_out(self, name: str, why: str) -> None:
        """A line on something that the paper has and this page lacks."""
        self._left_out.append(f"{name}: {why}")
        self._add("")

    def table(self, rows: pd.DataFrame, title: str = "") -> None:
        """A table, with its index."""
        html = rows.to_html(float_format=number, na_rep="", border=0)
        self._add(f"<b>{escape(title)}</b><div>{html}</div>")

    def side_by_side(self, ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
        """Two tables of one layout, with each of their columns next to the other's."""
        both = pd.concat({"jaxcop": ours, "paper": theirs}, axis=1).swaplevel(axis=1)
        self.table(both[list(dict.fromkeys([*ours, *theirs]))])

    def estimates(self, ours: pd.DataFrame, theirs: pd.DataFrame, title: str = "") -> None:
        """Two tables of `estimate` and `sd`, and a line on those that lie apart.

        Other columns of `ours` are shown too.
        """
        theirs = theirs.reindex(ours.index)
        gap = (ours["estimate"] - theirs["estimate"]) / np.hypot(ours["sd"], theirs["sd"])
        shown = ours.drop(columns=["estimate", "sd"]).assign(
            jaxcop=with_error(ours["estimate"], ours["sd"]),
            paper=with_error(theirs["estimate"], theirs["sd"]),
            gap=gap.round(1),
        )
        self.table(shown.rename(columns={"gap": "gap, in errors"}), title)
        if apart := [" ".join(np.ravel(label)) for label in gap.index[gap.abs() > 2]]:
            self.differs(f"More than two errors from the paper: {'; '.join(apart)}.")

    def figure(self, figure: Figure) -> None:
        """A plot, inside the page."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
        source = base64.b64encode(buffer.getvalue()).decode()
        self._add(f'<img alt="{escape(self._items[-1])}" src="data:image/png;base64,{source}">')

    def warnings(self, name: str, warnings: list[str]) -> None:
        """A run's warnings, folded away."""
        lines = "".join(f"<li>{escape(line)}</li>" for line in warnings)
        count = f"{len(warnings)} warning{'s' * (len(warnings) != 1)}"
        summary = f"<summary>{escape(name)}: {count}</summary>"
        self._add(f"<details>{summary}<ul>{lines}</ul></details>" * bool(warnings))
