"""Engineering units, such as °C, m3/h or mbar."""

import re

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
_UNIT = re.compile(rf"[°º%‰℃℉].{{0,7}}|(?i:deg\.? ?[cf])|(?:{_ONE}|1(?=/))(?:[ /*·]{_ONE})*")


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
