"""What a column's heading says: a name, whether the column is time, and in which unit."""

import re
import unicodedata
from decimal import Decimal
from enum import IntEnum

_UNIT_SPELLINGS = {
    "1e-12": "ps picosecond picoseconds",
    "1e-9": "ns nsec nanos nanosecond nanoseconds",
    "1e-6": "us μs usec μsec micros microsec microsecond microseconds mikrosekunden",
    "1e-3": "ms msec msecs millis millisec millisecond milliseconds millisekunden",
    "1": "s sec secs second seconds sek sekunde sekunden seconde secondes seg segundos",
    "60": "min mins minute minutes minuten",
    "3600": "h hr hrs hour hours std stunden",
    "86400": "day days",
}
_SECONDS = {
    word: Decimal(seconds) for seconds, words in _UNIT_SPELLINGS.items() for word in words.split()
}
# Units that are everyday words too: a height, a minimum, a standard deviation.
_HOMONYMS = {"h", "min", "std", "us", "ps", "day", "days"}
_TIME_WORDS = {
    *("t", "time", "times", "timestamp", "timepts", "tout", "elapsed", "zeit", "temps"),
    *("tiempo", "tempo", "tijd", "tid", "czas", "aika", "время", "时间", "時間"),
}
_QUALIFIERS = {
    *("in", "en", "rel", "relative", "stamp", "sample", "sim", "simulation", "test"),
    *("unit", "units"),
}

_UNIT_SUFFIX = re.compile(r"(.*?)(?:\[([^\[\]]*)\]|\(([^()]*)\))", re.DOTALL)
# A circuit simulator's probes, as in V(out) and Ic(Q1), unless the brackets hold their unit.
_PROBE = re.compile(
    r"[Vv][a-z]?\((?!(?:[nuµμmck]?(?:V\w{0,3}|[lL]|m\^?[3³])|(?i:volts?|rpm|pu|%)|\w+/[sh]\S*"
    r"|\w+/(?:min|sec))\))[^()]+\)"
    r"|[Ii][a-z]?\((?!(?:[pnuµμmk]?A(?:rms)?|(?i:amps?|amperes?|pu|a\.u\.|%))\))[^()]+\)"
)
_INDEX = re.compile(r"[\d,\s]+")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_CAMEL_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_QUANTITY = re.compile(r"\d[\s,;]*[^\W\d_]+")

# Spreadsheets run a cell that starts with one of these.
_FORMULA_SIGNS = ("=", "+", "-", "@")
# Characters that would break the header's one line, or its encoding.
_UNWRITABLE = r"\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufeff"
_NUMBER_START = re.compile(r"[\d.,−]|(nan|inf|infinity)$", re.IGNORECASE)


class TimeHint(IntEnum):
    """How strongly a heading suggests the time column."""

    NONE = 0
    WEAK = 1
    STRONG = 2


def seconds_per(unit: str) -> Decimal | None:
    """Return the length of a unit such as ``ms`` or ``[min]``, or None if it is not one."""
    return _SECONDS.get(_fold(unit).strip("[]() .").removeprefix("in "))


def split_unit(heading: str) -> tuple[str, str]:
    """Split ``Force [N]`` into name and unit. An index, as in ``u[0]``, is part of the name."""
    if heading.startswith("'"):
        return re.sub(r"\\u([0-9a-f]{4})", lambda code: chr(int(code[1], 16)), heading[1:]), ""
    heading = " ".join(heading.split())
    match = _UNIT_SUFFIX.fullmatch(heading)
    if match is None or _INDEX.fullmatch(unit := match[2] or match[3] or ""):
        return heading, ""
    return match[1].strip(), unit.strip()


def channel_name(heading: str) -> str:
    """Return the name of the channel under a heading."""
    return heading if _PROBE.fullmatch(heading) else split_unit(heading)[0]


def heading_for(name: str) -> str:
    """Return a heading that `split_unit` reads as `name`, and nobody as time or a formula."""
    plain = (
        name
        and split_unit(name) == (name, "")
        and time_hint(name) is TimeHint.NONE
        and not unicodedata.normalize("NFKC", name).startswith(_FORMULA_SIGNS)
        and not _NUMBER_START.match(name)
        # Where the list separator is a semicolon, a spreadsheet starts a new cell there.
        and not re.search(f"[{_UNWRITABLE};]", name)
    )
    if plain:
        return name
    return "'" + re.sub(rf"[{_UNWRITABLE};\\]", lambda char: f"\\u{ord(char[0]):04x}", name)


def time_hint(heading: str) -> TimeHint:
    """Say how strongly `heading` suggests the time column."""
    if heading.startswith("'"):
        return TimeHint.NONE
    name, unit = split_unit(heading)
    words = _words(name)
    if name == "T" and not seconds_per(unit):
        # More often a torque or a temperature.
        return TimeHint.NONE if unit else TimeHint.WEAK
    if words in (["x", "axis"], ["x", "value"]):  # Oscilloscopes and LabVIEW.
        return TimeHint.STRONG
    rest = [word for word in words if word not in _QUALIFIERS and word not in _SECONDS]
    if rest and set(rest) <= _TIME_WORDS:
        return TimeHint.STRONG
    if seconds_per(unit) or (seconds_per(name) and not unit and words[-1] not in _HOMONYMS):
        return TimeHint.WEAK
    return TimeHint.NONE


def time_unit_in(heading: str) -> str:
    """Return the text by which a time column's heading states its unit, known or not."""
    name, unit = split_unit(heading)
    words = _words(name)
    units = [word for word in words if word in _SECONDS]
    if unit or not units:
        return unit or name.partition(" / ")[2]
    # "time_10ms" and "min:sec" name a unit, and are not in it.
    return name if len(units) > 1 or any(map(str.isdigit, words)) else units[0]


def time_unit_joined(heading: str) -> str:
    """Return the unit in a heading such as ``tms``, or the heading if it may be another word."""
    for word in _words(split_unit(heading)[0]):
        for unit in _SECONDS:
            for rest in {word.removesuffix(unit), word.removeprefix(unit)} - {word}:
                about_time = rest in _TIME_WORDS or rest.endswith(("time", "zeit"))
                if about_time and _SECONDS[unit] != 1 and word not in _TIME_WORDS:
                    return heading if unit in _HOMONYMS - {"us"} else unit
    return ""


def time_unit_mentioned(line: str) -> str:
    """Return a unit other than seconds that a title or comment may be giving to the time."""
    # In "sampled every 5 ms" the unit belongs to the number.
    words = _words(_QUANTITY.sub(" ", line))
    about_time = not (_TIME_WORDS | {"unit", "units", "einheit"}).isdisjoint(words)
    for word in words:
        if _SECONDS.get(word, 1) != 1 and (about_time or word not in _HOMONYMS):
            return word
    return ""


def _fold(text: str) -> str:
    # CASSY Lab spells the Greek letter as "&m".
    return unicodedata.normalize("NFKC", text.replace("&ms", "μs")).casefold()


def _words(text: str) -> list[str]:
    return _WORD.findall(_fold(_CAMEL_HUMP.sub(" ", text)))
