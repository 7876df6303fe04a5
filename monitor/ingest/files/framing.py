"""Makes a frame of a table, by the roles of its columns."""

from functools import reduce

import numpy as np
import pyarrow.compute as pc

from monitor.batch import Floats, Mask, plain_name
from monitor.ingest.files import hints
from monitor.ingest.files.batch_ids import UNREAD, batch_labels
from monitor.ingest.files.body import MARKER
from monitor.ingest.files.cells.texts import TextReader
from monitor.ingest.files.good_codes import is_vouched_for
from monitor.ingest.files.header import only_a_header
from monitor.ingest.files.roles.roles import Roles
from monitor.ingest.files.spellings import with_one_spelling
from monitor.ingest.files.table import Column
from monitor.ingest.files.timing.seconds import Timing, is_timed
from monitor.ingest.files.untimed_rows import check_untimed
from monitor.ingest.files.values import Values
from monitor.ingest.frames.frame import BLANK_TAG, Frame, Measure, stacked
from monitor.ingest.frames.labels import Labels

_NAMED = 20


def frame_of(roles: Roles) -> Frame:
    """Raises `InputError` for a cell that cannot be read."""
    framer = _Framer(roles)
    groups: dict[Column | None, list[Column]] = {roles.time: []}
    for column in [*roles.all("value"), *roles.all("sensor"), *roles.all("tag")]:
        groups.setdefault(roles.own_times.get(column, roles.time), []).append(column)
    frame = stacked([framer.frame(time, columns) for time, columns in groups.items()])
    roles.table.notes += framer.notes()
    if not frame.size:
        raise only_a_header(roles.table.source)
    return frame


class _Framer:
    """A table of pairs has a frame for each of its times."""

    def __init__(self, roles: Roles) -> None:
        self._roles, self._table, self._values = roles, roles.table, Values(roles.table)
        self._without_numbers: list[str] = []
        self._names: dict[str, Column] = {}
        series = roles.labels("series")
        if len(series) > 1:  # A name that all share, such as `value`, tells nothing.
            series = [own for own in series if len(own.used()) > 1] or series
        self._series = reduce(Labels.joined_to, series) if series else None

    def frame(self, time: Column | None, columns: list[Column]) -> Frame:
        roles, table = self._roles, self._table
        readings = [column for column in columns if column not in roles.all("tag")]
        is_row = self._rows_with_content(columns)
        times = self._times(time, readings, is_row) if time else None
        labels = self._labels(times, is_row)
        if "batch" in labels and roles.rule.by == "reading" and not table.options.batch_list:
            is_row &= labels["batch"].codes > 0
        tags = {
            roles.rule.roles[plain_name(roles.name_of(column))]: column.labels
            for column in columns
            if column not in readings
        }
        if self._series:
            batches = roles.labels("unit", "batch")
            labels["sensor"] = with_one_spelling(self._series, batches, times, table.notes)
            tags |= self._tags_among_series(labels["sensor"], is_row)
        measures = self._measures(readings, labels.get("sensor"), is_row, is_timed=bool(time))
        return Frame(table.source.name, table.size, times, measures, labels, tags).only(is_row)

    def notes(self) -> list[str]:
        names = ", ".join(list(dict.fromkeys(self._without_numbers))[:_NAMED])
        return [f"left out, as they hold no numbers: {names}"] * bool(names) + self._values.notes()

    def _rows_with_content(self, columns: list[Column]) -> Mask:
        roles = self._roles
        is_row = np.ones(self._table.size, bool)
        if self._series and any(map(MARKER.fullmatch, self._series.names)):
            is_row = ~self._series.where(MARKER.fullmatch)
            self._table.notes.append(f"{np.count_nonzero(~is_row)} $RT_ markers, left out")
        if not roles.time:
            filled = [own.codes > 0 for own in roles.labels("batch", "series", "tag")]
            filled += [column.numbers.is_filled() for column in columns]
            is_row &= np.any(filled or [is_row], axis=0)
        return is_row

    def _times(self, time: Column, readings: list[Column], is_row: Mask) -> Floats:
        """Rows that have none are taken out of `is_row`."""
        roles, has_time = self._roles, is_timed(time)
        if (is_row & ~has_time).any():
            labels = [*roles.all("batch"), *roles.all("series")]
            check_untimed(self._table, time, ~has_time & is_row, readings, labels)
        is_row &= has_time
        if not is_row.any():
            return np.zeros(is_row.size)
        series = roles.labels("unit", "batch", "series")
        return Timing(self._table, time, series).seconds(
            is_row, next(iter(roles.other_times), None)
        )

    def _labels(self, times: Floats | None, is_row: Mask) -> dict[str, Labels]:
        roles, table, labels = self._roles, self._table, {}
        if column := roles.one("unit"):
            labels["unit"] = column.labels
            if (is_empty := (column.labels.codes == 0) & is_row).any():
                problem = (
                    f"the unit is empty; fill it in, or give {hints.flag('ignore', column.name)}"
                )
                raise table.error(int(is_empty.argmax()), column, problem)
        if (
            (column := roles.one("batch"))
            and roles.rule.by == "reading"
            and not table.options.batch_list
        ):
            labels["batch"] = batch_labels(
                table, column, roles.rule, times, labels.get("unit"), is_row
            )
        for role in ("phase", "recipe"):
            if column := roles.one(role):
                labels[role] = column.labels.renamed(
                    lambda name: "" if UNREAD.fullmatch(name) else name
                )
        return labels

    def _tags_among_series(self, series: Labels, is_row: Mask) -> dict[str, Labels]:
        """Their values are read again as text, so that 007 stays 007."""
        roles, tags = self._roles, {}
        for tag, role in roles.rule.roles.items():
            is_tag = series.where(lambda name, tag=tag: plain_name(name) == tag) & is_row  # type: ignore[misc]
            if is_tag.any() and (values := roles.all("value")):
                rows = np.flatnonzero(is_tag & self._is_good(values[0], values[0].numbers.values))
                if rows.size:
                    written, reader = self._table.written(rows), TextReader()
                    reader.add(pc.binary_join_element_wise(*(written[c.place] for c in values), ""))
                    texts = reader.finish().labels
                    codes = np.zeros(series.codes.size, np.min_scalar_type(len(texts.names) + 1))
                    codes[rows] = texts.codes.astype(codes.dtype) + 1
                    tags[role] = Labels(["", BLANK_TAG, *texts.names[1:]], codes)
        return tags

    def _measures(
        self, columns: list[Column], series: Labels | None, is_row: Mask, is_timed: bool
    ) -> dict[str, Measure]:
        roles, is_wanted = self._roles, is_row
        if series:
            unwanted = {*roles.rule.roles, *map(plain_name, self._table.options.ignore)}
            is_wanted = is_row & series.where(lambda name: plain_name(name) not in unwanted)
        filled = {column: column.numbers.is_filled() for column in columns}
        read = {column: self._read(column, series, is_wanted) for column in columns}
        if series and (parts := [read[column] for column in roles.all("value")]):
            return {
                "": self._of_series(
                    reduce(np.fmax, parts), roles.all("value")[0], series, is_wanted
                )
            }
        measures = {}
        for column, values in read.items():
            if np.isnan(values if is_row.all() else values[is_row]).all():
                roles.give(column, "left out", "it holds no numbers")
                self._without_numbers += filter(None, [column.name])
            else:
                # With times, an empty cell only says that another sensor was read then.
                is_there = is_wanted & filled[column] if is_timed else is_wanted
                measures[self._name_of(column)] = Measure(
                    values, None if is_there.all() else is_there
                )
        return measures

    def _read(self, column: Column, series: Labels | None, is_wanted: Mask) -> Floats:
        values = self._values.of(column, series, is_wanted)
        is_bad = ~self._is_good(column, values) & is_wanted & ~np.isnan(values)
        self._values.missing["bad quality"] += int(np.count_nonzero(is_bad))
        values[is_bad] = np.nan
        return values

    def _is_good(self, column: Column, values: Floats) -> Mask:
        roles = self._roles
        quality = roles.own_qualities.get(column) if roles.own_qualities else roles.one("quality")
        return (
            is_vouched_for(self._table, quality, values) if quality else np.ones(values.size, bool)
        )

    def _of_series(
        self, values: Floats, column: Column, series: Labels, is_wanted: Mask
    ) -> Measure:
        """Without the series that hold no numbers."""
        is_known = is_wanted & ~np.isnan(values)
        has_numbers = series.only(is_known).counts() > 0
        if has_numbers[0]:
            raise self._table.error(
                int((is_known & (series.codes == 0)).argmax()),
                self._roles.all("series")[0],
                "these readings have no sensor's name; give them one",
            )
        is_there = is_wanted & has_numbers[series.codes]
        self._without_numbers += series.only(is_wanted & ~is_there).used()
        return Measure(values, None if is_there.all() else is_there)

    def _name_of(self, column: Column) -> str:
        name = self._roles.name_of(column)
        if not name:
            row = int(np.isfinite(column.numbers.values).argmax())
            raise self._table.error(
                row, column, "these readings have no sensor's name; give them one"
            )
        if (first := self._names.setdefault(name, column)) is not column:
            if not np.array_equal(first.numbers.values, column.numbers.values, equal_nan=True):
                fix = f"rename one, or give {hints.flag('ignore', column.name)}"
                raise self._table.error(None, column, f"an earlier column has this name; {fix}")
            self._roles.give(column, "left out", "it repeats an earlier column")
        return name
