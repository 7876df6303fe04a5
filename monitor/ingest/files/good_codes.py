"""Which of a column's quality codes mean good. Systems disagree on 0 and 1."""

import numpy as np

from monitor.batch import Floats, Mask
from monitor.ingest.files import hints
from monitor.ingest.files.roles.quality import BAD_WORDS, speaks_for_itself
from monitor.ingest.files.table import Column, Table
from monitor.ingest.quality import OPC_DA_GOOD, is_good
from monitor.reading import as_number, as_text

_CLEAR_MAJORITY = 0.75


def is_vouched_for(table: Table, column: Column, values: Floats) -> Mask:
    """By row. Raises `InputError` if most readings would be lost to codes that are not known."""
    labels = column.labels
    if given := {_code(text) for text in table.options.good_quality}:
        return labels.where(lambda name: _code(name) in given)
    counts = zip(labels.names, labels.counts().tolist(), strict=True)
    shares = {name: count / table.size for name, count in counts if count}
    good = _good_codes(column, shares, values)
    unknown = [name for name in shares.keys() - good if not name.lower().startswith(BAD_WORDS)]
    if not speaks_for_itself(column) and sum(shares[name] for name in unknown) > 0.5:
        commonest = max(sorted(unknown), key=shares.__getitem__)
        if len(shares) > 1:
            fixes = hints.flag("good-quality", commonest), hints.flag("ignore", column.name)
            problem = f"it is not clear which of {', '.join(list(shares)[:8])} mean good"
            raise table.error(None, column, f"{problem}; give {' or '.join(fixes)}")
        good = {commonest}
    if not all(map(is_good, good)) or ("0" in good and "status" not in column.name.lower()):
        listed = ", ".join(sorted(good))
        table.notes.append(f"{column.title} {listed} is taken as good (--good-quality)")
    return labels.where(good.__contains__)


def _good_codes(column: Column, shares: dict[str, float], values: Floats) -> set[str]:
    good, name = {code for code in shares if is_good(code)}, column.name.lower()
    zeros, ones = ({code for code in shares if _code(code) == digit} for digit in "01")
    if any(as_number(code) in OPC_DA_GOOD for code in shares):
        return good - zeros - ones
    if not zeros or "valid" in name:
        return good - zeros
    zeros_look_bad, ones_look_bad = (
        _are_fillers(values, column.labels.where(own.__contains__)) for own in (zeros, ones)
    )
    if ones_look_bad and not zeros_look_bad:
        return good - ones
    if "status" in name:  # A status code's 0 is good, and so may its 1 be.
        return good
    is_mostly_zero = sum(shares[code] for code in zeros) >= _CLEAR_MAJORITY
    return good - ones if is_mostly_zero and not (ones and zeros_look_bad) else good - zeros


def _are_fillers(values: Floats, is_among: Mask) -> bool:
    """Whether these are all empty, or all one value such as 0 that the others never have."""
    own = values[is_among]
    known = np.unique(own[np.isfinite(own)])
    if not own.size or known.size > 1:
        return False
    return not known.size or (known[0] <= 0 and not (values[~is_among] == known[0]).any())


def _code(text: str) -> str:
    number = as_number(text)
    return as_text(number) if np.isfinite(number) and text[:1].isdigit() else text.strip().lower()
