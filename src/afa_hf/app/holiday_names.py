"""The calendars of public holidays by name, since few people know their region's code."""

import re
from functools import cache
from html import escape

import holidays
from holidays.registry import COUNTRIES

from afa_hf.errors import InputError

_CODE_IN_BRACKETS = re.compile(r".*\(([^()]+)\)")


@cache
def calendar_names() -> dict[str, str]:
    """By code: "DE" is "Germany", and "DE-BY" is "Germany: Bayern"."""
    names = {}
    for key, (_, code, *_) in COUNTRIES.items():
        calendar = holidays.country_holidays(code)
        names[code] = country = key.replace("_", " ").title()
        spelled = {part: name for name, part in reversed(calendar.subdivisions_aliases.items()) if len(name) > 3}
        names |= {f"{code}-{part}": f"{country}: {spelled.get(part, part)}" for part in calendar.subdivisions}
    return names


def calendar_list() -> str:
    """The browser's own suggestions, which unlike a dropdown's never replace what was typed."""
    options = (f"<option value='{escape(calendar_label(code))}'>" for code in calendar_names())
    return f"<datalist id='calendars'>{''.join(options)}</datalist>"


def calendar_label(code: str) -> str:
    return f"{calendar_names()[code]} ({code})"


def calendar_code(typed: str) -> str:
    """From a code, a name, or a suggestion. Only a whole one counts, so DE is never Bangladesh."""
    text = (found[1] if (found := _CODE_IN_BRACKETS.fullmatch(typed)) else typed).strip()
    country, dash, part = text.partition("-")
    aliases = {alias: code for _, code, *others in COUNTRIES.values() for alias in others}
    wanted = {text.casefold(), f"{aliases.get(country.upper(), country)}{dash}{part}".casefold()}
    for code, name in calendar_names().items():
        if wanted & {code.casefold(), name.casefold()}:
            return code
    parts = [code for code, name in calendar_names().items() if name.partition(": ")[2].casefold() in wanted]
    if len(parts) == 1 and len(text) > 3:
        return parts[0]
    raise InputError(f"There is no calendar called {typed!r}. Under --holidays, type a country and pick a suggestion.")
