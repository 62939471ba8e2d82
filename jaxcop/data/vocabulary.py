"""The words that vendors put in headers, and matching of names that differ only in case."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcop.data.numbers import tidy
from jaxcop.storage.text import from_text

_NOT_IN_KEY = re.compile(r"^\d\. |\([元円股手株]\)|[\W_]")


def label(cell: object) -> str:
    """A cell as a name. A spreadsheet's 7203.0 is the ticker 7203."""
    if isinstance(cell, float):
        return "" if cell != cell else str(cell).removesuffix(".0")
    return "" if cell is None else from_text(tidy(str(cell)))


def factorized(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each cell's place among the distinct ones, and their labels."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return codes, ["" if pd.isna(cell) else label(cell) for cell in distinct]


def key(cell: object) -> str:
    """A header with only its letters and digits, in lower case and with no accents or numbering."""
    return _NOT_IN_KEY.sub("", unicodedata.normalize("NFKD", label(cell).lower()))


def _words(*lines: str) -> tuple[str, ...]:
    return tuple(key(word) for line in lines for word in line.split())


DATABASE_DATE = _words("dlycaldt mthcaldt caldt datadate trddt trdmnt")
"""The trading date in CRSP, Compustat and CSMAR, whose tables have other dates too."""
DATE = DATABASE_DATE + _words(
    "date dates datetime time timestamp day month period datum fecha data datenum",
    "tradedate tradingdate observationdate",
    "日期 交易日期 交易日 时间 時間 日付 年月日 取引日 날짜 일자 거래일 기준일",
)
PLAIN_DATE = _words("date dates datetime time timestamp")
YEAR = _words("year yr yyyy yy y jahr annee ano anno 年 年份 년 연도")
MONTH = _words("month mon mo mth mm m monat mois mes mese 月 月份 월")
DAY = _words("day dd d dy tag jour dia giorno 日 일")
QUARTER = _words("quarter qtr q")
YEAR_AND_MONTH = _words("yyyymm yearmonth")
OTHER_DATE_PARTS = _words("week weekday dayofweek dow hour minute second")
COUNTER = ("", *_words("unnamed0 obs index row t n no x"))
SUMMARY = _words("total sum mean average avg median min max count std high low")
"""How the rows of a footer start."""

TICKER = _words("ticker tickers symbol tic ric")
CODE = _words(
    "stkcd tscode 证券代码 股票代码 證券代號 股票代號 代码 銘柄コード コード 종목코드 단축코드"
)
"""Headers of an exchange's codes, which are names although they are digits."""
LOOSE_NAME = _words("name series asset security stock instrument variable")
"""Headers of names, or of a class such as EQ or Equity."""
NAME = TICKER + LOOSE_NAME + _words("permno isin code id company") + CODE
NAME += _words("codneg 股票名称 证券简称 名称 銘柄名 銘柄 종목명")
PERMANENT = _words("permno lpermno gvkey")
"""Identifiers that a security keeps when its ticker changes."""
ISSUE = "iid"
"""Compustat's number of a security among those of one gvkey."""
GROUP = _words("group groups sector gicssector industry cluster category class block")
WEIGHT = _words("weight weights w allocation holding share")
_CURRENCIES = "base|usd|eur|gbp|jpy|chf|cad|aud|cny|hkd"
ONE_CURRENCY = re.compile(_CURRENCIES)
"""Part of the key of a header that names its amounts' currency."""
MONEY = re.compile(
    r"(net|gross|total|base|position|current)?"
    r"(marketval(ue)?|mktval(ue)?|mv|value|amount|money|notional|exposure|marktwert|kurswert|betrag"
    r"|montant|valeur|valor|importe|市值|金额|金額|評価額|時価|평가금액)"
    rf"(in)?({_CURRENCIES})?(m|mm|mn|k|bn)?"
)
"""The keys of headers of holdings in money, such as Market Value (USD)."""
QUANTITY = re.compile(
    r"quantit|qty|shares(?!o[fu])|units|contracts|^lots$|stuck|anzahl|cantidad|数量|數量|股数|株数|수량"
)
"""Part of the key of a header of numbers of shares."""
POSITION = _words(
    "position positions netposition positionsize pos holding holdings held size nominal",
    "number count volume balance bestand",
)
"""Headers that some give to money, and others to numbers of shares."""
LIKE_A_POSITION = re.compile(rf"(?!.*(val|amount|{_CURRENCIES})).*(position|holding|share|shs)")
"""The start of the key of any other such header, as in Current Position."""

CRSP_RETURN = _words("ret dlyret mthret retx dlyretx mthretx")
CRSP_PRICE = _words("prc dlyprc mthprc dlyclose altprc")
TOTAL_RETURN = _words("ret dlyret mthret dretwd wretwd mretwd")
SIMPLE_RETURN = CRSP_RETURN + _words("dretwd wretwd mretwd dretnd wretnd mretnd")
SPLIT_FACTOR = _words("cfacpr dlycumfacpr mthcumfacpr ajexdi ajexm")
"""What CRSP's and Compustat's prices are divided by to adjust them for splits."""

# Among several of a kind, the first is read.
ADJUSTED = _words(
    "adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice",
    "totalreturnindex totreturnindexgrossdvds totreturnindexnetdvds adjprcwd adjprcnd",
    "fechamentoajustado 后复权收盘价 前复权收盘价 复权收盘价 还原收盘价 還原收盤價",
    "調整後終値 終値調整値 修正終値 수정종가 수정주가",
)
CLOSE = _words(
    "close closelast closeprice closingprice last lastprice pxlast price prc settle nav",
    "schlusskurs schluss cloture dernier cierre ultimo fechamento fecho preco cotacao preult",
    "dlyprc mthprc dlyclose prccd prccm clsprc wclsprc mclsprc",
    "pxofficialclose pxsettle pxclose pxmid midprice",
    "收盘 收盘价 收盤 收盤價 收市 收市价 收市價 最新价 終値 引値 基準価額 종가 현재가",
)
VALUE = _words("value values return returns ret logreturn logreturns") + SIMPLE_RETURN
PREVIOUS_CLOSE = _words(
    "preclose prevclose previousclose priorclose prevcloseprice precloseprice prvsclsgpric",
    "pxyestclose pxclose1d schlussvortag vortag clotureveille cierreanterior fechamentoanterior",
    "前收盘 前收盘价 前收盤 前收盤價 昨收 昨收盘 昨收价 前日終値 전일종가",
)
CHANGE = _words(
    "pctchg pctchange changepct changepercent change var variacao",
    "涨跌幅 漲跌幅 涨跌额 涨跌 漲跌 変化率 前日比 등락률 변동 대비 전일비",
)
"""The change since the previous close, in money or as a share of it."""
OTHER_FIELDS = SPLIT_FACTOR + PREVIOUS_CLOSE + CHANGE
OTHER_FIELDS += _words(
    "open high low volume vol dividends dividend stocksplits splitcoefficient",
    "dividendamount capitalgains adjopen adjhigh adjlow adjvolume divcash splitfactor openint",
    "openinterest vwap turnover trades currency openprice highprice lowprice",
    "bid ask mid bidprice askprice ltp amount marketcap pe peratio dividendyield shrout",
    "pxopen pxhigh pxlow pxvolume pxbid pxask curmktcap opnprc hiprc loprc dnshrtrd dnvaltrd",
    "erster eroffnung hoch tief volumen apertura maximo minimo ouverture haut bas",
    "abertura maxima minima negocios",
    "开盘 开盘价 開盤 開盤價 开市 開市 最高 最高价 最高價 最低 最低价 最低價 高 低",
    "成交量 交易量 成交额 成交金额 成交金額 成交股數 振幅 换手率 总市值 流通市值 市盈率",
    "始値 高値 安値 出来高 売買高 売買代金 時価総額",
    "시가 고가 저가 거래량 거래대금 시가총액 상장주식수",
)
PRICES = ADJUSTED + CLOSE
FIELDS = frozenset(PRICES + VALUE + OTHER_FIELDS)
MNEMONICS = frozenset(
    _words(
        "pxlast pxmid pxsettle pxclose pxofficialclose lastprice totreturnindexgrossdvds",
        "totreturnindexnetdvds dlyprc mthprc prccd prccm clsprc",
    )
)
"""Prices that only a vendor's table of one instrument's fields would name so."""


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
