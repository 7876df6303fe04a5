"""What a column's name suggests. A hint only counts where the column's content bears it out."""

import re
import shlex
from functools import lru_cache

from monitor.core.batch import plain_name

# What each kind of column may be called, best first, in lower case and without punctuation.
USUAL_NAMES = {
    role: names.split()
    for role, names in {
        "batch": "batch batchid batchno batchnr batchnumber batchname "
        "lot lotid lotno lotnumber runid",
        "unit": "unit unitid unitname equipment equipmentid reactor machine",
        "time": "time timestamp datetime timestring ts eventtime sampletime elapsed elapsedtime "
        "zeit zeitstempel",
        "date": "date datum",
        "sensor": "sensor sensorid sensorname tag tagname varname variable signal parameter field",
        "value": "value varvalue tagvalue val reading wert",
        "phase": "phase",
        "recipe": "recipe",
        "quality": "quality validity status statuscode",
    }.items()
}
_UNIT_IN_NAME = re.compile(
    r"(.+?)(?:\s*[(\[](.*)[)\]]|(?:[ _]|\s*/\s*)(s|sec|seconds|ms|min|minutes|h|hours|utc))"
)
_TIME_WORDS = re.compile(
    r"time|stamp$|^date|elapsed|zeit|^(ts|datum|age|epoch|temps|heure|tiempo|hora|fecha|ora|tijd)$"
)
_TIME_UNITS = {
    word: unit
    for unit, words in {
        "d": "d day days tage",
        "h": "h hr hrs hour hours std stunden",
        "min": "min mins minute minutes minuten",
        "s": "s sec secs second seconds sekunden",
        "ms": "ms msec millis millisecond milliseconds",
        "us": "us µs μs micros microseconds",
        "ns": "ns nanos nanoseconds",
    }.items()
    for word in words.split()
}
# What historians and spreadsheets write for a value that they could not get.
UNREAD = re.compile(
    r"(?i)nan|<?na>?|#?n/a|#\w+[!?]|null|bad|bad input|no data|.* timeout|pt created|shutdown"
    r"|comm fail|calc failed|not connect(ed)?|intf shut|configure|\[-\d+\].*|\?+"
)
_VALUE_WORDS = re.compile(r"value|wert|^(val|valor|valore|valeur|reading|y|v|pv|data|result)$")


@lru_cache(maxsize=4096)
def key_of(name: str) -> str:
    """The name as `USUAL_NAMES` spells it."""
    name = name.strip().lower()
    if (named := _UNIT_IN_NAME.fullmatch(name)) and re.search("time|elapsed|zeit", named[1]):
        name = named[1]
    return re.sub(r"[\W_]+", "", plain_name(name))


@lru_cache(maxsize=4096)
def words_of(name: str) -> tuple[str, ...]:
    """`UTCTime_ms` has utc, time and ms."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return tuple(re.findall(r"[^\W_]+", spaced.lower()))


def usual_role(name: str) -> str | None:
    return next((role for role, names in USUAL_NAMES.items() if key_of(name) in names), None)


def suggests_time(name: str) -> bool:
    words = words_of(name)
    is_a_unit = len(words) == 1 and len(words[0]) > 2 and words[0] in _TIME_UNITS
    is_t = words[:1] == ("t",) and len(words) == 2 and words[1] in _TIME_UNITS  # As in t/min.
    is_labviews = words[:2] == ("x", "value")
    return is_a_unit or is_t or is_labviews or any(_TIME_WORDS.search(word) for word in words)


def suggests_value(name: str) -> bool:
    """Whether it is a name such as `Value`, which says nothing of what was measured."""
    words = words_of(name)
    return usual_role(name) == "value" or (
        0 < len(words) < 3 and all(map(_VALUE_WORDS.search, words))
    )


def time_unit_in(name: str, *below: str) -> str | None:
    """From the end of a column's name, or from the header's further rows."""
    if bracket := re.search(r"[(\[](.*)[)\]]", name):
        below = (bracket[1], *below)
    elif not re.search(r"\w/\w+/|[^tT ]/", name) or suggests_time(name.partition("/")[0]):
        below = (*words_of(name)[-1:], *below)
    bracketed = (re.search(r"[(\[](.*)[)\]]", text) for text in below if suggests_time(text))
    below = (*below, *(found[1] for found in bracketed if found))  # As in SampleTime[ms].
    units = (text.strip(" ()[].").lower().removeprefix("in ") for text in below)
    return next((_TIME_UNITS[unit] for unit in units if unit in _TIME_UNITS), None)


def flag(name: str, value: str) -> str:
    """As it can be pasted into a shell."""
    return f"--{name} {shlex.quote(value)}"


# Engineering units, such as °C, m3/h or mbar.


PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0}
PREFIXES |= {"h": 1e2, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_SYMBOLS = (
    "m g s A K mol Hz N Pa J W V Ω ohm S l L M t Wh VA var Nm bar barg bara torr Torr P B "
    "m2 m3 m² m³ Nm3 Nm³"
).split()
_WORDS = (
    "c f degc degf deg celsius fahrenheit kelvin psi psig psia atm mmhg inhg inh2o mmh2o rpm upm "
    "ph ppm ppb percent pct min h hr d sec lb lbs gal gpm lpm slpm sccm cfm scfm vvm ft in au od "
    "ntu brix db rad kg bar mbar kpa kw amp amps volt volts liter litre liters litres hours"
).split()
_ONE = rf"(?:[{''.join(PREFIXES)}]?(?:{'|'.join(_SYMBOLS)})|(?i:{'|'.join(_WORDS)}))"
_UNIT = re.compile(rf"[°ºﾟ%‰℃℉].{{0,7}}|(?i:deg\.? ?[cf])|(?:{_ONE}|1(?=/))(?:[ /*·]{_ONE})*")


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text.strip(" ()[]")))


def ratio_of(unit: str, other: str) -> float | None:
    """How many of the other make one of the unit, if they differ only by a prefix."""
    for prefix, size in PREFIXES.items():
        for other_prefix, other_size in PREFIXES.items():
            base = unit[len(prefix) :]
            if unit.startswith(prefix) and other == other_prefix + base and is_unit(base):
                return size / other_size
    return None
