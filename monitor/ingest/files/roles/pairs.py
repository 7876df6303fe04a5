"""A time column for each tag, as PI DataLink and WinCC's trends export them."""

import re
from itertools import pairwise

from monitor.ingest.files import hints
from monitor.ingest.files.roles.roles import Roles
from monitor.ingest.files.roles.time_candidates import Candidate
from monitor.ingest.files.roles.times import agree
from monitor.ingest.files.table import Column
from monitor.ingest.files.timing.seconds import is_timed


def take_pairs(roles: Roles, candidates: list[Candidate]) -> bool:
    """Whether the table has them. Each time is then that of the columns up to the next."""
    if len(candidates) < 2 or roles.one("time") or roles.one("series"):
        return False
    first, free = (
        candidates[0],
        [c for c in roles.free() if not any(c in own.parts for own in candidates)],
    )
    ends = [*(own.parts[0].place for own in candidates[1:]), len(roles.table.columns)]
    groups = {
        own: [column for column in free if own.parts[-1].place < column.place < end]
        for own, end in zip(candidates, ends, strict=True)
    }
    leaders = [
        first,
        *(own for own in candidates[1:] if _leads(own, groups[own], first, groups[first])),
    ]
    if len(leaders) < 2 or not groups[first]:
        return False
    for own, following in pairwise([*leaders, None]):
        assert own
        end = following.parts[0].place if following else len(roles.table.columns)
        columns = [column for column in free if own.parts[-1].place < column.place < end]
        for part in own.parts:
            roles.give(part, "time", f"of {', '.join(column.title for column in columns)}")
        for column in columns:
            roles.own_times[column] = own.column
            roles.new_names[column] = _tag_name(column, own.column)
    roles.time = first.column
    return True


def _leads(time: Candidate, columns: list[Column], first: Candidate, firsts: list[Column]) -> bool:
    """Whether the columns after this time go by it, and not by the first."""
    if not columns:
        return False
    own_words = {word for word in hints.words_of(time.column.name) if not hints.suggests_time(word)}
    is_named_alike = _stem(time.column.name) == _stem(first.column.name)
    if is_named_alike or (own_words and own_words <= {*hints.words_of(columns[0].name)}):
        return time.is_written == first.is_written or is_named_alike
    if not (time.is_dated and first.is_dated and columns[0].holds_numbers):
        return False
    has_time = is_timed(time.column)
    is_sparse_alike = not has_time.all() and (has_time == columns[0].numbers.is_filled()).all()
    is_alike = len(columns) == len(firsts) and time.distinct > 1
    return bool(is_sparse_alike or (is_alike and not agree(first.rough, time.rough)))


def _stem(name: str) -> str:
    """Programs tell apart columns of one name as Time, Time.1 and Time2."""
    return re.sub(r"[\W\d_]+$", "", name.lower()).removeprefix("unnamed")


def _tag_name(column: Column, time: Column) -> str:
    """`temp ValueY` beside `temp Time` is temp, and so is `Value` beside `temp`."""
    if hints.suggests_value(column.name) or not column.name:
        words = [word for word in re.split(r"[ _]", time.name) if not hints.suggests_time(word)]
        return " ".join(words).strip() or column.name
    tag, suffix = re.fullmatch(r"(.*?)[ _.-]*([^ _.-]*)", column.name).groups()  # type: ignore[union-attr]
    return tag if tag and time.name.startswith(tag) and "value" in suffix.lower() else column.name
