"""A column of text, which keeps each distinct cell once."""

from dataclasses import dataclass
from functools import cached_property
from unicodedata import normalize

import numpy as np
import pyarrow as pa

from monitor.assembly.names import unpadded
from monitor.ingest.files.cells.arrays import drained
from monitor.ingest.frames.labels import Codes, Labels, narrowed


def tidy(cell: str) -> str:
    """A name as it was meant, whatever a spreadsheet did to it."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):  # How 007 is kept from becoming 7.
        cell = cell[2:-1]
    return normalize("NFC", " ".join(unpadded(cell).split()))


@dataclass(frozen=True, eq=False)
class Texts:
    distinct: pa.StringArray
    codes: Codes

    @cached_property
    def labels(self) -> Labels:
        return Labels.of([tidy(cell) for cell in self.distinct.to_pylist()], self.codes)


class TextReader:
    def __init__(self) -> None:
        self._distinct: list[pa.StringArray] = []
        self._codes: list[Codes] = []

    def add(self, cells: pa.StringArray) -> None:
        coded = cells.dictionary_encode()
        self._distinct.append(coded.dictionary)
        self._codes.append(narrowed(np.asarray(coded.indices), len(coded.dictionary)))

    def finish(self) -> Texts:
        if not self._codes:
            return Texts(pa.array([], pa.string()), np.empty(0, np.uint8))
        coded = pa.concat_arrays(self._distinct).dictionary_encode()
        renumbered = narrowed(np.asarray(coded.indices), len(coded.dictionary))
        first = 0
        for place, distinct in enumerate(self._distinct):
            self._codes[place] = renumbered[first:][self._codes[place]]
            first += len(distinct)
        return Texts(coded.dictionary, drained(self._codes))
