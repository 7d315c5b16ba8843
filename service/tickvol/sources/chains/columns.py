"""Which column of a chain holds what."""

import re
from collections.abc import Mapping

from tickvol.errors import TickvolError
from tickvol.sources.files.table import Table

# The role: its columns' names, best first, in lower case and with letters and digits alone.
_NAMES = {
    "strike": "strike strikeprice strikes exerciseprice k",
    "type": "type optiontype putcall callput cpflag cp right optionright putorcall side flag kind",
    "put": "put isput",
    "bid": "bid bestbidprice bidprice bestbid bid1545 bideod",
    "ask": "ask bestaskprice askprice bestask bestoffer offer ask1545 askeod",
    "price": "price mid midprice markprice mark optionprice premium settle settlement close last lastprice",
    "years": "years yearstoexpiry t ttm tte tau maturityyears",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity",
    "minutes": "minutes minutestoexpiry",
    "expiry": "expiry expiration expirationdate expirydate expirationtimestamp exdate expiredate maturity",
    "time": "quotedatetime quotetime timestamp creationtimestamp asof quotedate datetime date time tsns ts",
    "forward": "forward forwardprice fwd future futuresprice f",
    "spot": "spot spotprice underlyingprice underlyinglast underlying s",
    "rate": "rate riskfreerate r",
}
SIDES = ("call", "put")
_SIDE_ROLES = [f"{side}_{role}" for side in SIDES for role in ("bid", "ask", "price")]
ROLES = (*_NAMES, *_SIDE_ROLES)


def _bare(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.casefold())


def _spellings(role: str) -> list[str]:
    if role in _NAMES:
        return _NAMES[role].split()
    side, part = role.split("_")
    marks = (side, f"{side}s", side[0])
    both_ways = [each for name in _NAMES[part].split() for m in marks for each in (m + name, name + m)]
    return both_ways + [side] * (part == "price")


def find_columns(table: Table, given: Mapping[str, str]) -> dict[str, int]:
    """Each role's column. Where `Bid` and `Ask` stand twice, the calls come first unless named otherwise."""
    if unknown := [role for role in given if role not in ROLES]:
        raise TickvolError(f"--columns: {unknown[0]!r} is not one of {', '.join(ROLES)}")
    names = [_bare(name) for name in table.header or ()]
    found = {}
    for role in ROLES:
        if spelling := next((each for each in _spellings(role) if each in names), None):
            found[role] = names.index(spelling)
    if "call_price" in found:
        found.pop("put", None)
    elif "put" in found and found["put"] == found.get("put_price"):
        del found["put_price"]
    puts_first = "puts" in names and "calls" in names and names.index("puts") < names.index("calls")
    for role in "bid", "ask":
        twice = [i for i, name in enumerate(names) if re.fullmatch(rf"{role}(1|2|duplicated0)?", name)]
        if len(twice) == 2:
            found[f"call_{role}"], found[f"put_{role}"] = twice[::-1] if puts_first else twice
    if "price" in given and "ask" not in given:
        found = {role: column for role, column in found.items() if not role.endswith(("bid", "ask"))}
    named = {role: table.find(name) for role, name in given.items() if name}
    kept = {role: at for role, at in found.items() if role not in given and at not in named.values()}
    return kept | named
