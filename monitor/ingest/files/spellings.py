"""One sensor under two spellings in a table, such as Temp and temp."""

import numpy as np

from monitor.batch import Floats, plain_name
from monitor.ingest.frames.labels import Labels, combined

_SHORTEST = 3  # Letters. T and t are often two things.


def with_one_spelling(
    series: Labels, batches: list[Labels], times: Floats | None, notes: list[str]
) -> Labels:
    """Spellings are one sensor unless they have readings at the same time."""
    alike: dict[str, list[int]] = {}
    for code, name in enumerate(series.names):
        alike.setdefault(plain_name(name), []).append(code)
    spelling: dict[str, str] = {}
    for plain, codes in alike.items():
        if len(codes) > 1 and len(plain) >= _SHORTEST and times is not None:
            rows = np.flatnonzero(np.isin(series.codes, codes))
            key, own = combined(batches, rows), series.codes[rows]
            order = np.lexsort((times[rows], key))
            is_tied = (np.diff(key[order]) == 0) & (np.diff(times[rows][order]) == 0)
            if rows.size and not (is_tied & (np.diff(own[order]) != 0)).any():
                names, commonest = (
                    [series.names[c] for c in codes],
                    series.names[np.bincount(own).argmax()],
                )
                spelling |= dict.fromkeys(names, commonest)
                notes.append(f"{' and '.join(names)} are taken as one sensor")
    return series.renamed(lambda name: spelling.get(name, name)) if spelling else series
