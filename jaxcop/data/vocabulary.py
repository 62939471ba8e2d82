"""The words that vendors put in headers, and matching of names that differ only in case."""

import re
import unicodedata
from collections.abc import Iterable

from jaxcop.data.numbers import tidy
from jaxcop.storage.text import from_text


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


DATE = _words(
    "date dates datetime time timestamp day month period datum fecha data tradedate tradingdate observationdate caldt datadate"
)
COUNTER = ("", *_words("unnamed0 obs index row t n no x"))
NAME = _words(
    "ticker tickers symbol tic ric name series asset security stock instrument variable permno isin code id company"
)
GROUP = _words("group groups sector gicssector industry cluster category class block")
WEIGHT = _words("weight weights w allocation holding share")

ADJUSTED = _words(
    "adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice totalreturnindex totreturnindexgrossdvds"
)
CLOSE = _words(
    "close closelast closeprice closingprice last lastprice pxlast price prc settle nav schlusskurs schluss cloture dernier cierre ultimo"
)
VALUE = _words("value values return returns ret logreturn logreturns")
OTHER_FIELDS = _words(
    "open high low volume vol change changepct dividends dividend stocksplits splitcoefficient dividendamount capitalgains "
    "adjopen adjhigh adjlow adjvolume divcash splitfactor openint openinterest vwap turnover trades currency "
    "erster eroffnung hoch tief volumen apertura maximo minimo var ouverture haut bas pxopen pxhigh pxlow pxvolume"
)
FIELDS = ADJUSTED + CLOSE + VALUE + OTHER_FIELDS


def label(cell: object) -> str:
    """A cell as a name. A spreadsheet's 7203.0 is the ticker 7203."""
    if isinstance(cell, float):
        return "" if cell != cell else str(cell).removesuffix(".0")
    return "" if cell is None else from_text(tidy(str(cell)))


def key(cell: object) -> str:
    """A header with only its letters and digits, in lower case and with no accents or numbering."""
    plain = unicodedata.normalize("NFKD", label(cell).lower())
    return re.sub(r"^\d\. |[\W_]", "", plain)


def names_dates(cell: object) -> bool:
    """Whether a header could be that of the dates."""
    return key(cell) in (*DATE, "t") or key(cell).endswith(("date", "time"))


def find(name: str, among: Iterable[str]) -> str | None:
    """`name` itself if it is there, or else the only one that differs from it just in case."""
    choices = list(among)
    if name in choices:
        return name
    alike = {choice for choice in choices if choice.casefold() == name.casefold()}
    return alike.pop() if len(alike) == 1 else None
