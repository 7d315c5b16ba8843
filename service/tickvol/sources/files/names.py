"""What the names of columns and of files say."""

import datetime
import re
import unicodedata
from functools import lru_cache

from tickvol.core.batch import MAX_SYMBOL_LENGTH

# Best first, so that an exchange's own time is taken before the time at which a trade was received.
_NAMES = {
    "time": """tsns tsevent timemsc participanttimestamp exchangetimestamp exchangetime exchts timeexchange
        tradetime transacttime transactiontime tradetimestamp executiontime exectime executedat timestamp ts
        datetime time timem createdtime createdat eventtime siptimestamp unix unixtime unixtimestamp epoch
        epochtime dt t tstamp stamp mts when timeofday localtime tsrecv localtimestamp opentime starttime
        windowstart periodstart timeperiodstart timeopen barstart begin closetime endtime periodend barend
        zeit uhrzeit
        zeitstempel heure hora ora 时间 成交时间 時刻 время""",
    "date": """date tradedate tradingday observationdate caldt dlycaldt datadate
        day datum fecha data 日期 日付 дата""",
    "symbol": """symbol ticker symroot sym instrument pair currencypair productid instid instrumentname
        rawsymbol tradingsymbol contract security ric isin stock asset product coin market code name
        instrumentid tic permno secid tscode symbole simbolo 代码 тикер""",
    "price": """price tradeprice lastprice last px tradepx lastpx executionprice execprice fillprice prc ltp
        p mid midprice midpoint preis kurs prix cours precio prezzo preco 价格 成交价 価格 цена close
        closeprice closelast adjclose schluss schlusskurs rate value""",
    "bid": "bid bidprice bidpx bidpx00 bestbid bestbidprice bid1 bidprice1 bp pricebid bids0price",
    "ask": """ask askprice askpx askpx00 bestask bestaskprice ask1 askprice1 ap offer offerprice ofr priceask
        asks0price""",
    "size": """size tradesize lastsize qty quantity lastqty amount baseamount volume tradevolume vol sz shares
        q v menge stuck volumen quantite cantidad 数量 成交量 объем""",
    "id": "tradeid aggtradeid trdmatchid matchid execid tid id",
    "return": "return returns logreturn logreturns dailylogreturn dailyreturn ret rets logret r y",
    "level": """adjclose adjustedclose close closeprice closelast schluss schlusskurs price last px mid rate
        value""",
    "open": "open openprice priceopen opening o eroffnung erster ouverture apertura 开盘 开盘价",
    "high": "high highprice pricehigh h hoch haut maximo massimo 最高 最高价",
    "low": "low lowprice pricelow l tief bas minimo 最低 最低价",
    "close": """close closeprice priceclose closelast closing c schluss schlusskurs cloture cierre chiusura
        收盘 收盘价""",
    "bid_size": "bidsize bidqty bidvolume bidamount bidsz00 bestbidqty sizebid bs",
    "ask_size": "asksize askqty askvolume askamount asksz00 bestaskqty sizeask offersize as",
    "seconds": "seconds",
}
NAMES = {role: tuple(names.split()) for role, names in _NAMES.items()}
_KNOWN = frozenset(name for names in NAMES.values() for name in names) - {*"ohlc", "as"}

_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), "us"),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), "ns"),
}
_ZONE_WORDS = {
    **dict.fromkeys(("utc", "gmt"), "UTC"),
    **dict.fromkeys(("et", "est", "edt", "ny", "eastern"), "America/New_York"),
    **dict.fromkeys(("cet", "cest"), "Europe/Berlin"),
    **dict.fromkeys(("eet", "eest"), "Europe/Athens"),
    **dict.fromkeys(("ct", "cdt", "chicago"), "America/Chicago"),
    **dict.fromkeys(("pt", "pst", "pdt", "pacific"), "America/Los_Angeles"),
    **dict.fromkeys(("jst", "tokyo"), "Asia/Tokyo"),
    **dict.fromkeys(("aest", "aedt", "sydney"), "Australia/Sydney"),
    **dict.fromkeys(("msk", "moscow"), "Europe/Moscow"),
    **dict.fromkeys(("hkt", "sgt", "beijing", "shanghai"), "+08:00"),
    "kst": "Asia/Seoul",
    "london": "Europe/London",
    "york": "America/New_York",
    **{word: word.upper() for word in ("cst", "ist", "bst")},  # Each names several zones, so it is refused.
}
_QUALIFIERS = {*_UNIT_WORDS, *_ZONE_WORDS, "usd", "usdt", "eur", "gbp", "jpy", "btc", "iso"}

_EXTENSIONS = re.compile(
    r"(\.(csv|tsv|txt|dat|jsonl?|ndjson|parquet|pq|arrow|feather|xls[xmb]?|ods|gz|zst|bz2|xz))+$", re.I
)
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)([01]\d)\2([0-3]\d)(?!\d)")
_AFTER_SYMBOL = re.compile(
    r"[-_ .](?:(?:agg)?trades?|ticks?|quotes?|bookticker|tickdata)(?![a-z])"
    r"|[-_ .](?:19|20)\d\d(?:[-_.]?[01]\d(?:[-_.]?[0-3]\d\d*)?)?(?![a-z\d])|(?:19|20)\d\d-[01]\d"
    r"| \(\d+\)$| - copy| copy",
    re.I,
)


def _words(name: str) -> list[str]:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKD", name[:200]))
    return re.findall(r"[^\W_]+", "".join(c for c in name if not unicodedata.combining(c)).casefold())


@lru_cache(maxsize=4096)
def spellings(name: str) -> tuple[str, ...]:
    """The forms in which a column's name is looked up: whole, then without a translation, unit or zone."""
    bare = re.split(r"[/(\[]", name.lstrip("(["))[0]
    essential = [word for word in _words(bare) if word not in _QUALIFIERS]
    return "".join(_words(name)), "".join(_words(bare)), "".join(essential)


def is_known(name: str) -> bool:
    return not _KNOWN.isdisjoint(spellings(name))


def is_loose_symbol(name: str) -> bool:
    """Whether a column that passes for the symbol could well be something else."""
    return spellings(name)[0] in ("market", "code", "name", "instrumentid")


def columns_named(header: list[str], role: str) -> list[int]:
    """The columns whose names fit the role, best first."""
    ranked = [
        (min(ranks), column)
        for column, name in enumerate(header)
        if (ranks := [(NAMES[role].index(s), i) for i, s in enumerate(spellings(name)) if s in NAMES[role]])
    ]
    return [column for _, column in sorted(ranked)]


def unit_in(name: str) -> str | None:
    return next((_UNIT_WORDS[word] for word in _words(name) if word in _UNIT_WORDS), None)


def zone_in(name: str) -> str | None:
    if written := re.search(r"(?:UTC|GMT) ?[-+−]\d\d?(?::?\d\d)?|\b[A-Z][a-z]+/[A-Z][a-z]+_\w+", name):
        return written[0]
    if written := re.search(r"\b(?:Africa|America|Asia|Australia|Europe|Pacific|US)/\w+", name):
        return written[0]
    bracketed = re.search(r"(?<=[(\[])[A-Z]{2,3}T(?=[)\]])", name)
    known = (_ZONE_WORDS[word] for word in _words(name) if word in _ZONE_WORDS)
    return next(known, bracketed[0] if bracketed else None)


def date_in(file_name: str) -> datetime.date | None:
    try:
        match = _DATE.search(file_name)
        return datetime.date(int(match[1]), int(match[3]), int(match[4])) if match else None
    except ValueError:
        return None


def symbol_in(file_name: str) -> str:
    """The file's name without its dates, its extensions and words like `trades`."""
    stem = _EXTENSIONS.sub("", file_name)
    if histdata := re.match(r"(?:HISTDATA_COM|DAT)_[A-Z]+_([A-Z0-9]+)_", stem):
        return histdata[1]
    name = re.sub(
        r"^(?:(?:19|20)\d\d-?\d\d-?\d\d|trades?|ticks?|quotes?)[-_ ]+(?=[^\W\d])", "", stem, flags=re.I
    )
    if is_lean_name(file_name):
        name = name.upper()
    name = _AFTER_SYMBOL.split(name)[0].strip("-_ .") or stem
    name = "".join(
        c if c.isprintable() and c not in ",*" else "_" for c in unicodedata.normalize("NFC", name)
    )
    return name[:MAX_SYMBOL_LENGTH] or "unnamed"


def is_histdata_name(file_name: str) -> bool:
    return bool(re.match(r"(?i)(HISTDATA_COM|DAT)_(ASCII|NT|MT|MS|XLSX)_", file_name))


def is_lean_name(file_name: str) -> bool:
    return bool(re.match(r"\d{8}_.+_(tick_(trade|quote)|(trade|quote)_tick)", file_name, re.I))
