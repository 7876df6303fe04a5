"""Whether a source vouches for a reading."""

import re

_HEX = re.compile(r"0x([0-9a-f]{1,8})\b")
_GOOD_WORDS = ("good", "ok", "true", "valid", "statusgood", "statusok")


def is_good(quality: object) -> bool:
    """From a flag, a word, an OPC UA status code (as a number or in hex) or an OPC DA byte."""
    if quality is None or isinstance(quality, bool):
        return quality is not False
    text = str(quality).strip().lower()
    if code := _HEX.search(text):
        return int(code[1], 16) >> 30 == 0
    try:
        number = int(float(text))
    except (ValueError, OverflowError):
        return not text or text.startswith(_GOOD_WORDS)
    # 0 is good in OPC UA and bad in OPC DA, whose good codes start at 192; 1 is a plain "valid".
    return number in (0, 1) or 192 <= number <= 255 or 0xFFFF < number < 1 << 30
