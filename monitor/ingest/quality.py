"""Whether a source vouches for a reading."""

import re

_HEX = re.compile(r"0x([0-9a-f]{1,8})\b")
_GOOD_WORDS = ("good", "ok", "true", "valid", "statusgood", "statusok")
_SEVERITY_STARTS = 1 << 30  # OPC UA's codes are uncertain or bad from here on.
OPC_DA_GOOD = range(0xC0, 0x100)
# The good codes that OPC DA defines, plain or overridden. Only these count under a vendor's byte.
_DA_DEFINED = (*range(0xC0, 0xC4), *range(0xD8, 0xDC))
# OPC UA's info bits for limits, overflow and history mean something only beside this one.
_INFO_BITS, _OF_A_VALUE, _VALUE_BITS = 0x3FFF, 0x400, 0x39F


def is_good(quality: object) -> bool:
    """From a flag, a word, or an OPC UA or OPC DA code as a number or in hex."""
    if quality is None or isinstance(quality, bool):
        return quality is not False
    text = str(quality).strip().lower()
    if code := _HEX.search(text):
        return _is_good_code(int(code[1], 16)) and not text.startswith(("bad", "uncertain"))
    try:
        return _is_good_code(int(float(text)))
    except (ValueError, OverflowError):
        return not text or text.startswith(_GOOD_WORDS)


def _is_good_code(code: int) -> bool:
    """0 is good in OPC UA and bad in OPC DA, and is taken as the first. 1 is a plain "valid"."""
    if not 0 <= code < _SEVERITY_STARTS:
        return False
    info = code & _INFO_BITS
    is_good_in_ua = not info or info & ~_VALUE_BITS == _OF_A_VALUE
    return code == 1 or is_good_in_ua or code in OPC_DA_GOOD or code & 0xFF in _DA_DEFINED
