"""What a column of batch ids holds besides ids: a historian's status words, and empty cells."""

import re
from itertools import pairwise

import numpy as np

from monitor.assembly.rules import BatchRule
from monitor.batch import Floats, Mask, plain_name
from monitor.clocks import FIRST_DATE
from monitor.ingest.files import hints
from monitor.ingest.files.table import Column, Table
from monitor.ingest.files.untimed_rows import SUMMARY
from monitor.ingest.frames.labels import Codes, Labels, Rows, groups_of, run_starts

# What historians and spreadsheets write for a value that they could not get.
UNREAD = re.compile(
    r"(?i)nan|<?na>?|#?n/a|#\w+[!?]|null|bad|bad input|no data|.* timeout|pt created|shutdown"
    r"|comm fail|calc failed|not connect(ed)?|intf shut|configure|\[-\d+\].*|\?+"
)
_WHOLE = re.compile(r"(\d+)[.,]0+")
_SHORTEST_RUN = 3  # Times. An id on fewer, between empty cells, was written only when it changed.
_SHORT_LAPSE = 0.25  # Of the rows on either side, which have one id.
_NAMED = 5


def batch_labels(
    table: Table,
    column: Column,
    rule: BatchRule,
    times: Floats | None,
    units: Labels | None,
    is_row: Mask,
) -> Labels:
    """A row gets the empty label if it is between batches."""
    labels = _without_decimals(column.labels)
    kept = {plain_name(name) for name in table.options.keep}
    counts = labels.counts() if is_row.all() else labels.only(is_row).counts()
    names = [name for name, count in zip(labels.names, counts, strict=True) if count]
    has_numbered = any(re.search(r"\d", name) for name in names)
    suspects = {
        name
        for name in names
        if plain_name(name) not in kept
        and (
            UNREAD.fullmatch(name)
            or rule.is_idle(name)
            or (has_numbered and not re.search(r"\d", name))
        )
    }
    if not suspects or (len(suspects) == len(names) and "" not in suspects):
        return labels
    stretches = [_Stretches(labels, rows, times) for rows in _in_order(is_row, times, units)]
    if "" in suspects and not any(own.has_long_ids(suspects) for own in stretches):
        fix = f"--batch-by tag {hints.flag('batch-tag', column.name)}"
        raise table.error(
            int(((labels.codes == 0) & is_row).argmax()),
            column,
            f"the batch is empty; fill it in, or give {fix} if it is written on change only",
        )
    no_ids = {name for name in suspects if _is_no_id(name, suspects, rule, stretches)}
    codes = np.where(labels.where(no_ids.__contains__), 0, labels.codes).astype(labels.codes.dtype)
    for own in stretches:
        own.bridge(no_ids, codes, rule)
    if words := sorted(no_ids - {""}):
        listed = ", ".join(map(repr, words[:_NAMED]))
        table.notes.append(f"{listed} in {column.title}: taken as no batch's id (--keep)")
    if between := np.count_nonzero((codes == 0) & is_row):
        table.notes.append(f"{between} rows are between batches, and left out")
    return Labels(labels.names, codes)


def _without_decimals(labels: Labels) -> Labels:
    """A column of numbers gets 41.0 for 41 where it has gaps."""
    numbered = [
        name for name in labels.names if re.search(r"\d", name) and not UNREAD.fullmatch(name)
    ]
    pointed = [name for name in numbered if _WHOLE.fullmatch(name)]
    has_gaps = any(map(UNREAD.fullmatch, labels.names)) or not labels.codes.all()
    is_whole = all(name in pointed or name.isdigit() for name in numbered) if pointed else False
    if not is_whole or not (has_gaps or len(pointed) < len(numbered)):
        return labels
    return labels.renamed(lambda name: found[1] if (found := _WHOLE.fullmatch(name)) else name)


def _in_order(is_row: Mask, times: Floats | None, units: Labels | None) -> list[Rows]:
    """Each unit's rows: by their dates if they have any, and otherwise as in the file."""
    rows = np.flatnonzero(is_row)
    if times is not None and times.max() > FIRST_DATE:
        rows = rows[np.argsort(times[rows], kind="stable")]
    return [rows[places] for places in groups_of(units.codes[rows])] if units else [rows]


class _Stretches:
    """One unit's runs of rows that have one label."""

    def __init__(self, labels: Labels, rows: Rows, times: Floats | None) -> None:
        starts = run_starts(labels.codes[rows])
        self._rows, self._times = np.split(rows, starts[1:]), times
        self._codes = labels.codes[rows[starts]].tolist()
        self.names = [labels.names[code] for code in self._codes]

    def has_long_ids(self, suspects: set[str]) -> bool:
        runs = [
            rows for rows, name in zip(self._rows, self.names, strict=True) if name not in suspects
        ]
        lengths = [
            np.unique(r if self._times is None else self._times[r]).size for r in runs[:1000]
        ]
        return bool(lengths and np.median(lengths) >= _SHORTEST_RUN)

    def interrupts(self, name: str) -> bool:
        triples = zip(self.names, self.names[1:], self.names[2:], strict=False)
        return any(own == name and before == after for before, own, after in triples)

    def is_one_row(self, name: str) -> bool:
        return self.names.count(name) == 1 and self._rows[self.names.index(name)].size == 1

    def bridge(self, no_ids: set[str], codes: Codes, rule: BatchRule) -> None:
        """Rows at which the id could not be read belong to the batch that is on both sides."""
        real = [place for place, name in enumerate(self.names) if name not in no_ids]
        for before, after in pairwise(real):
            gap = range(before + 1, after)
            lapse = sum(self._rows[place].size for place in gap)
            is_short = lapse <= max(
                _SHORT_LAPSE * (self._rows[before].size + self._rows[after].size), 1
            )
            words = [self.names[place] for place in gap if self.names[place]]
            is_idle = any(rule.is_idle(word) and not UNREAD.fullmatch(word) for word in words)
            if self._codes[before] == self._codes[after] and (is_short or not is_idle):
                for place in gap:
                    codes[self._rows[place]] = self._codes[before]


def _is_no_id(name: str, suspects: set[str], rule: BatchRule, units: list[_Stretches]) -> bool:
    """A word among numbered ids may be one too, unless it comes back or breaks into another."""
    if UNREAD.fullmatch(name) or (rule.is_idle(name) and not re.search(r"\d", name)):
        return True
    for own in units:
        is_between = own.names.count(name) > 1 or own.interrupts(name)
        # Batches that run side by side take turns, and so have no long stretches.
        if is_between and own.has_long_ids(suspects):
            return True
        if SUMMARY.fullmatch(name) and own.is_one_row(name):
            return True
    return False
