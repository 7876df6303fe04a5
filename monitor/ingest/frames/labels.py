"""A column of names, such as each row's batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.batch import Mask

Rows = NDArray[np.intp]
Codes = NDArray[np.integer[Any]]


def narrowed(codes: Codes, count: int) -> Codes:
    """In the smallest type that holds so many, which also sorts soonest."""
    return codes.astype(np.min_scalar_type(count), copy=False)


def groups_of(codes: Codes) -> list[Rows]:
    """The places of each code, in order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, run_starts(codes[order])[1:])


def run_starts(codes: NDArray[Any]) -> Rows:
    """Where each run of equal entries begins."""
    return np.flatnonzero(np.concatenate(([True], codes[1:] != codes[:-1]))[: codes.size])


@dataclass(frozen=True, eq=False)
class Labels:
    """Each name is there once. Code 0 is the empty one."""

    names: list[str]
    codes: Codes

    @classmethod
    def of(cls, names: Sequence[str], codes: Codes) -> "Labels":
        """These names may repeat."""
        index = {"": 0}
        renumbered = np.array([index.setdefault(name, len(index)) for name in names], np.intp)
        return cls(list(index), narrowed(renumbered, len(index))[codes])

    @classmethod
    def all_as(cls, name: str, size: int) -> "Labels":
        return cls.of([name], np.zeros(size, np.uint8))

    @classmethod
    def one_after_another(cls, parts: Sequence["Labels"]) -> "Labels":
        names = list(dict.fromkeys(name for part in parts for name in part.names))
        index = {name: code for code, name in enumerate(names)}
        tables = (narrowed(np.array([index[n] for n in part.names]), len(names)) for part in parts)
        codes = [table[part.codes] for table, part in zip(tables, parts, strict=True)]
        return cls(names, np.concatenate(codes))

    def counts(self) -> NDArray[np.intp]:
        """By code. In pieces, since NumPy would first widen all the codes."""
        pieces = np.array_split(self.codes, self.codes.size // (1 << 20) + 1)
        return np.asarray(sum(np.bincount(own, minlength=len(self.names)) for own in pieces))

    def used(self) -> list[str]:
        """The names that some row has, but for the empty one."""
        return [name for name, n in zip(self.names, self.counts(), strict=True) if n and name]

    def where(self, is_wanted: Callable[[str], object]) -> Mask:
        return np.array([bool(is_wanted(name)) for name in self.names])[self.codes]

    def renamed(self, rename: Callable[[str], str]) -> "Labels":
        return Labels.of([name and rename(name) for name in self.names], self.codes)

    def only(self, rows: Rows | Mask | slice) -> "Labels":
        return Labels(self.names, self.codes[rows])

    def joined_to(self, other: "Labels") -> "Labels":
        """Each row's two names, with a dot between."""
        width = len(other.names)
        pairs, codes = np.unique(
            self.codes.astype(np.int64) * width + other.codes, return_inverse=True
        )
        names = [(self.names[pair // width], other.names[pair % width]) for pair in pairs.tolist()]
        return Labels.of([dotted(*own) for own in names], codes)


def dotted(*parts: str) -> str:
    return ".".join(filter(None, parts))


def combined(labels: Sequence[Labels], rows: Rows) -> NDArray[np.int64]:
    """For each of these rows, one number for all its labels."""
    key = np.zeros(rows.size, np.int64)
    for own in labels:
        key *= len(own.names)
        key += own.codes[rows]
    return key
