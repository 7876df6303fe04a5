"""What each column of a table is for, by what it holds. `framing.roles_of` has the order."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self

import numpy as np

from monitor.assembly.rules import BatchRule
from monitor.core.batch import Floats, Mask, plain_name
from monitor.core.clocks import FIRST_DATE
from monitor.core.errors import InputError
from monitor.core.reading import SWITCHES, as_number, as_text
from monitor.ingest.files import hints
from monitor.ingest.files.advice import IGNORED, Fix
from monitor.ingest.files.cells import Moments, Texts
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.hints import UNREAD, is_unit
from monitor.ingest.files.table import Column, Table
from monitor.ingest.files.times import rough_seconds
from monitor.ingest.frames.frame import Codes, Labels, Rows, combined, run_starts
from monitor.ingest.intake import ColumnRole
from monitor.ingest.quality import OPC_DA_GOOD, is_good

Role = Literal[
    "batch", "unit", "phase", "recipe", "tag", "time", "series", "value", "quality", "sensor",
    "left out",
]  # fmt: skip
SAMPLE_ROWS = 20_000


class Roles:
    """Owns what the detectors have found. Each takes the free columns that it recognises."""

    def __init__(self, table: Table, rule: BatchRule) -> None:
        self.table, self.rule = table, rule
        self._given: dict[int, tuple[Role, str]] = {}  # By place.
        self._kept = {plain_name(name) for name in table.options.keep}
        self.time: Column | None = None  # It may be made of several of the table's.
        self.other_times: list[Column] = []  # Those that agree with it.
        self.own_times: dict[Column, Column] = {}  # Of sensors that do not go by that one.
        self.own_qualities: dict[Column, Column] = {}
        self.new_names: dict[Column, str] = {}  # Of sensors, and of tags.

    def give(self, column: Column, role: Role, why: str) -> None:
        self._given[column.place] = role, why

    def leave_out(self, column: Column, why: str) -> None:
        """With a note, for a column that might have been taken for a sensor."""
        self.give(column, "left out", why)
        self.table.notes.append(f"{column.title} is left out, since {why} (--keep)")

    def free(self) -> list[Column]:
        return [column for column in self.table.columns if column.place not in self._given]

    def unclaimed(self) -> list[Column]:
        """The free ones that the user has not asked to keep as sensors."""
        return [column for column in self.free() if plain_name(column.name) not in self._kept]

    def free_numbers(self) -> list[Column]:
        return [column for column in self.free() if column.holds_numbers]

    def all(self, role: Role) -> list[Column]:
        places = (place for place, (given, _) in self._given.items() if given == role)
        return [self.table.columns[place] for place in sorted(places)]

    def one(self, role: Role) -> Column | None:
        return next(iter(self.all(role)), None)

    def labels(self, *roles: Role) -> list[Labels]:
        return [column.labels for role in roles for column in self.all(role)]

    def name_of(self, column: Column) -> str:
        return self.new_names.get(column, column.name)

    @cached_property
    def one_batch(self) -> Rows:
        """The rows of a batch that is well represented near the top, or else all."""
        is_in = np.ones(self.table.size, bool)
        for labels in self.labels("batch", "unit"):
            top = labels.codes[:SAMPLE_ROWS]
            is_in &= labels.codes == np.bincount(top[is_in[:SAMPLE_ROWS]]).argmax()
        return np.flatnonzero(is_in)

    def account(self) -> list[ColumnRole]:
        return [ColumnRole(c.title, *self._given[c.place]) for c in self.table.columns]


# Columns that the user has named, and those with a usual name whose content fits it.


_ROLES: dict[str, Role] = {
    "batch": "batch", "unit": "unit", "time": "time", "sensor": "series", "value": "value",
    "phase": "phase", "recipe": "recipe", "quality": "quality",
}  # fmt: skip
_FEWEST_ROWS = 4
_MOST_WHOLE_LABELS = 20  # Whole numbers that change on most rows are readings if there are more.


def chosen_names(options: FileOptions) -> dict[str, str]:
    """By the word in the flag, as in --batch-column."""
    names = {word: getattr(options, f"{word}_column") for word in _ROLES}
    return {word: name for word, name in names.items() if name}


def take_chosen(roles: Roles) -> None:
    table = roles.table
    for word, name in chosen_names(table.options).items():
        alike = [c for c in table.columns if plain_name(c.name) == plain_name(name)]
        if not alike:
            raise InputError(
                f"{table.source.name}, line {table.header.line}: no column is called {name!r} "
                f"(--{word}-column); there are {', '.join(table.header.names[:30])}"
            )
        column = next((column for column in alike if column.name == name), alike[0])
        roles.give(column, _ROLES[word], f"--{word}-column names it")
    ignored = {plain_name(name) for name in table.options.ignore}
    for column in roles.free():
        if role := roles.rule.roles.get(plain_name(column.name)):
            roles.give(column, "tag", f"the batch rule takes the {role} from it")
        elif plain_name(column.name) in ignored:
            roles.give(column, "left out", IGNORED)


def take_labels(roles: Roles) -> None:
    for word in ("batch", "unit", "phase", "recipe"):
        if not roles.one(_ROLES[word]) and (column := usually_named(roles, word)):
            if word != "batch" and holds_readings(column):
                roles.give(column, "sensor", f"its numbers change too often for a {word}'s name")
                roles.table.notes.append(f"{column.name} is taken as a sensor (--{word}-column)")
            else:
                roles.give(column, _ROLES[word], "by its name")


def take_long_form(roles: Roles) -> None:
    """A column of sensors' names, with one of their values."""
    series = roles.one("series") or usually_named(roles, "sensor")
    value = roles.one("value") or usually_named(roles, "value")
    is_named = series and value and (roles.one("series") or not holds_readings(series, False))
    if series and value and is_named and roles.table.options.layout != "wide":
        for column, role in ((series, _ROLES["sensor"]), (value, _ROLES["value"])):
            if not roles.one(role):
                roles.give(column, role, "by its name")


def usually_named(roles: Roles, word: str) -> Column | None:
    free = {
        hints.key_of(c.name): c for c in reversed(roles.free()) if not isinstance(c.cells, Moments)
    }
    return next((free[key] for key in hints.USUAL_NAMES[word] if key in free), None)


def holds_readings(column: Column, may_be_whole: bool = True) -> bool:
    """Whether it has numbers that change on most rows, as no name of a step or a unit does."""
    if isinstance(column.cells, Texts) and not _has_number(column.cells):
        return False
    values = column.numbers.values[:SAMPLE_ROWS]
    known = values[np.isfinite(values)]
    if known.size < max(_FEWEST_ROWS, values.size / 2) or np.mean(np.diff(known) != 0) <= 0.5:
        return False
    distinct = np.unique(known).size
    if (known % 1).any():
        return distinct > min(known.size / 2, _MOST_WHOLE_LABELS)
    return may_be_whole and distinct > _MOST_WHOLE_LABELS


def _has_number(texts: Texts) -> bool:
    return any(cell.strip(" +-")[:1].isdigit() for cell in texts.distinct[:100].to_pylist())


# Columns that count rows. As a sensor, one would make every new batch alarm.


# A database's key may skip numbers. What the second kind names may also be a count of parts.
_KEY = re.compile(r"^(id|index|idx|no|nr|row|rowid|record|recno|rec|seq|sequence|line|lfd)$")
_COUNT = re.compile(r"^(n|i|num|number|nummer|sample|scan|count|counter|cycle|point|obs)$")
_STEADY = 0.95  # The share of its steps.
# With no name to go by, a reading would hardly rise by just 1 on each of so many rows,
_LONG_RUN = 100
# or on each of so many from 0 or 1.
_RUN_FROM_THE_START = 20


def take_counters(roles: Roles) -> None:
    numeric = roles.free_numbers()
    for column in [column for column in roles.unclaimed() if column in numeric]:
        if column.is_unnamed and column.place == 0:
            roles.give(column, "left out", "it numbers the rows")
        elif (roles.all("value") or len(roles.free_numbers()) > 1) and _counts(column, roles):
            roles.leave_out(column, "it counts the rows")


def _counts(column: Column, roles: Roles) -> bool:
    rows = roles.one_batch[:SAMPLE_ROWS]
    values = column.numbers.values[rows]
    if rows.size < 2 or np.mean(values % 1 == 0) < _STEADY:
        return False
    steps = np.diff(values)
    if series := roles.labels("series"):  # It may count each series' rows.
        key = combined(series, rows)
        order = np.argsort(key, kind="stable")
        own_steps = np.diff(values[order])[np.diff(key[order]) == 0]
        steps = own_steps if own_steps.size and (abs(own_steps) == 1).all() else steps
    steps = steps * np.sign(np.nansum(np.sign(steps)))  # The newest may come first.
    by_one, words = np.mean(steps == 1) >= _STEADY, hints.words_of(column.name) or ("no",)
    if _KEY.match(words[-1]) or (
        by_one and rows.size > 3 and any(_KEY.match(w) or _COUNT.match(w) for w in words)
    ):
        return bool(np.mean(steps > 0) >= _STEADY)
    if not by_one or any(map(is_unit, column.below)) or re.search(r"[(\[°]", column.name):
        return False
    is_before_time = bool(roles.time and column.place < roles.time.place and rows.size > 2)
    shortest = _RUN_FROM_THE_START if np.nanmin(values) in (0, 1) else _LONG_RUN
    return is_before_time or rows.size >= shortest


# Engineering units in a table. A column called `unit` may give those, and no equipment.


_UNITS_COLUMN = re.compile(
    r"(?i)(eng(ineering)?[ _.]*)?units?([ _]*of[ _]*measure(ment)?)?|uom|eu|einheit"
)


def release_engineering_units(roles: Roles) -> None:
    column = roles.one("unit")
    if not column or roles.table.options.unit_column:
        return
    names, rows = column.labels.used(), np.arange(min(roles.table.size, 10 * SAMPLE_ROWS))
    known = [name for name in names if is_unit(name)]
    # Equipment may be called A or K too.
    has_a_sure_one = any(
        len(name) > 1 or not name.isalpha() for name in known if name not in ("M2", "M3")
    )
    is_of_sensor = False
    if series := roles.labels("series"):
        keys = combined(series, rows), combined([*series, column.labels], rows)
        is_of_sensor = np.unique(keys[0]).size == np.unique(keys[1]).size
    has_blanks = not column.labels.codes[rows].all()
    if (
        (has_a_sure_one and (is_of_sensor or 2 * len(known) > len(names)))
        or (is_of_sensor and has_blanks)
        or (is_of_sensor and len(known) == len(names) > 1)
    ):
        roles.give(column, "left out", "it holds engineering units")
        roles.table.notes.append(f"{column.name} is taken as engineering units (--unit-column)")


def engineering_units(roles: Roles) -> dict[str, str]:
    """By sensor: from a row of the header, from brackets after its name, or from a column."""
    found = dict(roles.table.written_units)
    for column in roles.all("sensor"):
        bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]$", column.name)
        if unit := next(filter(is_unit, [*column.below, *bracketed]), None):
            found[roles.name_of(column)] = unit.strip(" ()[]")
    series = roles.labels("series")
    for column in roles.all("left out") if len(series) == 1 else ():
        if _UNITS_COLUMN.fullmatch(column.name) and not column.holds_numbers:
            codes, rows = np.unique(series[0].codes, return_index=True)
            pairs = zip(codes.tolist(), column.labels.codes[rows].tolist(), strict=True)
            found |= {
                series[0].names[code]: column.labels.names[unit] for code, unit in pairs if unit
            }
    return found


# Columns of quality codes.


BAD_WORDS = ("bad", "uncertain", "false", "invalid", "error", "fail", "doubtful", "questionable")
_QUALITY_HINT = re.compile(r"qualit|^qual$|^valid|status|integrity|^güte$")
_MOST_CODES = 50


def suggests_quality(column: Column) -> bool:
    return any(map(_QUALITY_HINT.search, hints.words_of(column.name)))


def speaks_for_itself(column: Column) -> bool:
    """Whether it has words such as Good and Bad, or OPC's codes."""
    if not _has_few_codes(column):
        return False
    names = [name.lower() for name in column.labels.used()]
    numbers = [as_number(name) for name in names]
    if all(number % 1 == 0 for number in numbers):
        return OPC_DA_GOOD.start in numbers
    are_known = all(is_good(name) or name.startswith(BAD_WORDS) for name in names)
    has_verdicts = any(name.startswith(("good", "bad")) for name in names)
    return has_verdicts and (are_known or suggests_quality(column))


def take_quality(roles: Roles) -> None:
    """One column for a lone column of values, or else one beside each sensor."""
    free = [column for column in roles.unclaimed() if not isinstance(column.cells, Moments)]
    hinted = [column for column in free if suggests_quality(column) and _has_few_codes(column)]
    measures = roles.all("value") or [c for c in roles.free_numbers() if c not in hinted]
    if roles.one("quality") or not measures:
        return
    if roles.one("series") or (len(measures) == 1 and hints.suggests_value(measures[0].name)):
        _take_one(roles, hinted, [c for c in free if c.is_text and c not in (*hinted, *measures)])
        return
    for column in filter(speaks_for_itself, hinted):
        if sensor := _named_in(column, measures, roles) or _just_before(column, measures, roles):
            roles.give(column, "quality", f"of {sensor.title}")
            roles.own_qualities[sensor] = column


def _take_one(roles: Roles, hinted: list[Column], others: list[Column]) -> None:
    """Wonderware has two, and only OPC's codes mean the same everywhere."""
    keys = hints.USUAL_NAMES["quality"]
    usual = [column for key in keys for column in hinted if hints.key_of(column.name) == key]
    if clear := next(filter(speaks_for_itself, [*usual, *hinted, *others]), None):
        roles.give(clear, "quality", "it holds quality codes")
    elif usual:
        roles.give(usual[0], "quality", "by its name")
    if taken := roles.one("quality"):
        for column in {*hinted} - {taken}:
            roles.give(column, "left out", f"{taken.title} has the quality")


def _named_in(column: Column, measures: list[Column], roles: Roles) -> Column | None:
    name = plain_name(column.name)
    named = [c for c in measures if c.name and name.startswith(plain_name(roles.name_of(c)))]
    return max(named, key=lambda sensor: len(sensor.name), default=None)


def _just_before(column: Column, measures: list[Column], roles: Roles) -> Column | None:
    """If every sensor has such a column."""
    if sum(map(suggests_quality, roles.table.columns)) < len(measures):
        return None
    rows, batches = np.arange(roles.table.size), roles.labels("batch", "unit")
    counts = [
        np.unique(combined(labels, rows)).size for labels in (batches, [*batches, column.labels])
    ]
    if column.is_text and counts[0] == counts[1] and not column.holds_numbers:
        return None  # A finding on the whole batch is no reading's quality.
    return next((sensor for sensor in measures if sensor.place == column.place - 1), None)


def _has_few_codes(column: Column) -> bool:
    if isinstance(column.cells, Texts):
        is_usual = hints.usual_role(column.name) == "quality"
        return is_usual or len(column.cells.distinct) <= _MOST_CODES
    return np.unique(column.numbers.values[:SAMPLE_ROWS]).size <= _MOST_CODES


# Which of a column's quality codes mean good. Systems disagree on 0 and 1.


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
            as_good = Fix(f"give {hints.flag('good-quality', commonest)}")
            problem = f"it is not clear which of {', '.join(list(shares)[:8])} mean good"
            raise table.error(None, column, problem, as_good, table.ignoring(column.name))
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
        _are_fillers(values, column.labels.where(codes.__contains__)) for codes in (zeros, ones)
    )
    if ones_look_bad and not zeros_look_bad:
        return good - ones
    if "status" in name:  # A status code's 0 is good, and so may its 1 be.
        return good
    is_mostly_zero = sum(shares[code] for code in zeros) >= _CLEAR_MAJORITY
    return good - ones if is_mostly_zero and not (ones and zeros_look_bad) else good - zeros


def _are_fillers(values: Floats, is_among: Mask) -> bool:
    """Whether these are placeholders: empty, or one number such as 0 that no other row has."""
    among = values[is_among]
    known = np.unique(among[np.isfinite(among)])
    if not among.size or known.size > 1:
        return False
    return not known.size or (known[0] <= 0 and not (values[~is_among] == known[0]).any())


def _code(text: str) -> str:
    number = as_number(text)
    return as_text(number) if np.isfinite(number) and text[:1].isdigit() else text.strip().lower()


# What would become of a batch's rows, if they were split into series by some column.


_MIXED = 0.5  # Changes of name in time order, for each row that lacks the commonest name.
_TIED, _SETTLED = 0.1, 0.3  # Of the rows, that repeat a time; and of those, that a split settles.
_APART = 3.0  # Times the steps within a series, by which values jump from one series to another.
_REGULAR = 0.9
_COMMONEST, _CHANGING = 0.7, 0.3  # Shares of the rows, where names are evenly mixed.


@dataclass(frozen=True)
class RowSample:
    """The earliest rows of one batch, in the file's order."""

    rows: Rows
    times: Floats

    @classmethod
    def of(cls, roles: Roles) -> Self | None:
        rows = roles.one_batch
        if not roles.free():
            return None
        if not roles.time:
            return cls(rows[:SAMPLE_ROWS], rows[:SAMPLE_ROWS].astype(float))
        times = rough_seconds(roles.table, roles.time, rows)
        is_early = np.isfinite(times)
        if is_early.sum() > SAMPLE_ROWS:
            is_early = times <= np.partition(times, SAMPLE_ROWS)[SAMPLE_ROWS]
        return cls(rows[is_early], times[is_early]) if is_early.any() else None

    def split_by(self, column: Column, roles: Roles) -> "Split":
        cells = column.cells.codes if isinstance(column.cells, Texts) else column.numbers.values
        codes = np.unique(cells[self.rows], return_inverse=True)[1]
        return Split(self, combined(roles.labels("series"), self.rows), codes)


class Split:
    """`known` numbers the series that are known already, and `codes` the column's names."""

    def __init__(self, sample: RowSample, known: Codes, codes: Codes) -> None:
        self._sample, self._known, self._codes = sample, known, codes
        self.count = int(codes.max()) + 1
        self._in_time = np.lexsort((sample.times, known))
        self._changes = (np.diff(known[self._in_time]) == 0) & (np.diff(codes[self._in_time]) != 0)

    @property
    def is_mixed(self) -> bool:
        """Whether its names come again and again, and not one after another as phases do."""
        others = self._codes.size - np.bincount(self._codes).max()
        comes_again = 2 * self.count <= self._codes.size
        return bool(comes_again and self._changes.sum() >= max(self.count, _MIXED * others))

    @property
    def is_even(self) -> bool:
        is_rare = np.bincount(self._codes).max() <= _COMMONEST * self._codes.size
        return bool(is_rare and self._changes.mean() > _CHANGING)

    @property
    def is_regular(self) -> bool:
        """Whether its names go round in one order."""
        return any(
            np.mean(codes[self.count :] == codes[: -self.count]) >= _REGULAR
            and np.mean(np.diff(codes) != 0) >= _REGULAR
            for codes in (self._codes[self._in_time], self._codes)
        )

    @property
    def ties(self) -> int:
        """How many rows would still repeat a time."""
        return self._after[0]

    @property
    def settles_ties(self) -> bool:
        before = self._before[0]
        return before >= _TIED * self._codes.size and self.ties <= (1 - _SETTLED) * before

    @property
    def settles_turns(self) -> bool:
        """Whether time turns back just where the name changes."""
        before, after = self._before[1], self._after[1]
        changes = int(np.count_nonzero(np.diff(self._codes)))
        return before > 0 and changes <= 2 * before and 2 * after <= before

    def keeps_apart(self, all_values: Floats) -> bool:
        values = all_values[self._sample.rows]
        by_name = self._in_time[np.argsort(self._codes[self._in_time], kind="stable")]
        within = abs(np.diff(values[by_name]))[np.diff(self._codes[by_name]) == 0]
        across = abs(np.diff(values[self._in_time]))[self._changes]
        within, across = within[np.isfinite(within)], across[np.isfinite(across)]
        return bool(within.size and across.size and np.median(across) > _APART * np.median(within))

    @cached_property
    def _before(self) -> tuple[int, int]:
        return self._disorder(self._known)

    @cached_property
    def _after(self) -> tuple[int, int]:
        return self._disorder(self._known * self.count + self._codes)

    def _disorder(self, series: Codes) -> tuple[int, int]:
        """Within these series: how many rows repeat a time, and how often time turns back."""
        times = self._sample.times
        in_time, in_file = np.lexsort((times, series)), np.argsort(series, kind="stable")
        is_same = np.diff(series[in_file]) == 0
        ties = np.count_nonzero(is_same & (np.diff(times[in_time]) == 0))
        steps = np.diff(times[in_file])[is_same]
        return int(ties), int(min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)))


# Columns that tell apart series, which would be blended into one without them.


_SERIES_HINT = re.compile(
    r"series|name|chan|well|tag|metric|measurement|item|^point|sensor|^var|id$|kanal"
)
_EQUIPMENT = {*hints.USUAL_NAMES["unit"], "vessel", "fermenter", "bioreactor"}
_MOST_SERIES, _MOST_COLUMNS = 10_000, 3
_LONGEST_NAME = 30  # Longer ones are descriptions.


def take_series(roles: Roles) -> None:
    table = roles.table
    if table.options.layout == "wide" or roles.own_times:
        return
    sample = RowSample.of(roles)
    while sample and len(roles.all("series")) < _MOST_COLUMNS:
        splits = {
            column: sample.split_by(column, roles) for column in _candidates(roles, sample.rows)
        }
        reasons = {
            column: why for column in splits if (why := _evidence(column, splits[column], roles))
        }
        if not reasons:
            break
        column = min(reasons, key=lambda column: _preference(column, splits[column]))
        roles.give(column, "series", reasons[column])
        table.notes.append(f"{column.title} is taken to name the series (--layout wide)")
        if _EQUIPMENT.intersection(hints.words_of(column.name)) and _may_be_unit(column, roles):
            flag = hints.flag("unit-column", column.name)
            table.notes.append(f"if {column.title} names units that each make batches, give {flag}")
    if table.options.layout == "long" and not roles.one("series"):
        raise InputError(
            f"{table.source.name}, line {table.header.line}: name the columns of a long file with "
            "--sensor-column and --value-column"
        )


def _may_be_unit(column: Column, roles: Roles) -> bool:
    """As `reactor_name` may, but not `reactor_sensor`, or `flow_unit` with kg/h."""
    is_of_sensors = any(hints.usual_role(word) == "sensor" for word in hints.words_of(column.name))
    return not (roles.one("unit") or is_of_sensors or any(map(is_unit, column.labels.used())))


def _candidates(roles: Roles, rows: Rows) -> list[Column]:
    """Text with no gaps, or whole numbers."""
    found = []
    for column in roles.unclaimed():
        if suggests_quality(column) or hints.suggests_value(column.name):
            continue
        if column.holds_numbers:
            found += [] if (column.numbers.values[rows] % 1 != 0).any() else [column]
        elif isinstance(column.cells, Texts) and len(column.cells.distinct) <= _MOST_SERIES:
            is_switch = {name.lower() for name in column.labels.names} <= {"", *SWITCHES}
            is_filled = np.mean(column.labels.codes[rows] > 0) > 0.99
            found += [column] if is_filled and not (is_switch or speaks_for_itself(column)) else []
    return found


def _evidence(column: Column, split: Split, roles: Roles) -> str | None:
    """Why it names the series, if it does."""
    numeric = (column for column in roles.free_numbers() if not suggests_quality(column))
    measures = [other for other in (*roles.all("value"), *numeric) if other is not column]
    if split.count < 2 or not measures:
        return None
    values, is_hinted = measures[-1], _is_hinted(column)
    if column.holds_numbers:
        return _evidence_in_numbers(split, is_hinted, column.place < values.place, len(measures))
    is_generic = hints.suggests_value(values.name) or hints.usual_role(column.name) == "sensor"
    is_beside_values = len(measures) == 1 and is_generic and not roles.one("series")
    if is_beside_values and is_hinted:
        return "its name suggests it, beside one column of values"
    if not split.is_mixed:
        return None
    if split.settles_ties:
        return "rows with the same time differ in it"
    if split.settles_turns:
        return "the times start again for each of its names"
    # A status that is nearly always OK may go with odd values too, so that alone is not enough.
    signs = is_beside_values, split.is_even, split.keeps_apart(values.numbers.values)
    return "its names take turns" if split.is_regular or sum(signs) > 1 else None


def _evidence_in_numbers(
    split: Split, is_hinted: bool, is_first: bool, measures: int
) -> str | None:
    """Whole numbers could be readings, so they need more evidence to be taken as names."""
    if not split.is_mixed:
        return None
    if split.settles_ties and not split.ties and (is_hinted or (split.is_regular and is_first)):
        return "rows with the same time differ in it"
    takes_turns = split.settles_turns or (split.is_regular and measures == 1)
    return "its numbers take turns" if is_hinted and takes_turns else None


def _preference(column: Column, split: Split) -> tuple[int, ...]:
    """The lowest is best. A tag's unit or description may tell its rows apart as well."""
    names = [""] if column.holds_numbers else column.labels.used()
    is_wordy = np.mean([len(name) for name in names]) > _LONGEST_NAME
    is_of_units = all(map(is_unit, names))
    return column.holds_numbers, split.ties, not _is_hinted(column), is_of_units, bool(is_wordy)


def _is_hinted(column: Column) -> bool:
    is_usual = hints.usual_role(column.name) == "sensor"
    return is_usual or any(map(_SERIES_HINT.search, hints.words_of(column.name)))


# What could name the batches of a table that has no column by a usual name for them.


_BATCH_HINT = re.compile(r"(?i)batch|charge|experiment|(?<![a-z])(lot|run|order)")
_SHORTEST_RUN = 2  # Rows, on average.
_MOST_TAGS = 10_000
_SERIAL_STEP = 0.01  # Of the highest id.


def ways_to_name_batches(roles: Roles) -> list[Fix]:
    """The likeliest first."""
    taken = [*roles.all("left out"), *roles.all("sensor")]
    # Batches that each count from zero look like series. Series with dates are what they seem.
    is_dated = bool(
        roles.time
        and (rough_seconds(roles.table, roles.time, roles.one_batch[:1]) > FIRST_DATE).any()
    )
    taken += [
        column for column in roles.all("series") if not is_dated or _BATCH_HINT.search(column.name)
    ]
    columns = [c for c in taken if c.name and hints.usual_role(c.name) != "sensor"]
    columns = sorted(filter(_may_hold_ids, columns), key=lambda c: not _BATCH_HINT.search(c.name))
    ways = [
        Fix(
            f"name it with {hints.flag('batch-column', column.name)}", {"batch_column": column.name}
        )
        for column in columns[:1]
    ]
    names = [name for labels in roles.labels("series") for name in labels.names[:_MOST_TAGS]]
    if tag := next(filter(_BATCH_HINT.search, names), None):
        words = f"go by a tag with --batch-by tag {hints.flag('batch-tag', tag)}"
        ways.append(Fix(words, rule={"by": "tag", "tag": tag}))
    return ways + [Fix("cut it with --batch-list and a table of batches")] * bool(roles.time)


def _may_hold_ids(column: Column) -> bool:
    """Whether it has names or serial numbers, each for a stretch of rows."""
    if isinstance(column.cells, Moments):
        return False
    if column.is_text:
        codes = column.labels.codes[:SAMPLE_ROWS]
        names = [name for name in column.labels.used() if not UNREAD.fullmatch(name)]
        has_names = len(names) > (0 if _BATCH_HINT.search(column.name) else 1)
        return bool(
            has_names and codes.all() and _SHORTEST_RUN * run_starts(codes).size <= codes.size
        )
    values = column.numbers.values[:SAMPLE_ROWS]
    ids = values[run_starts(values)]
    if (values % 1 != 0).any() or not 1 < ids.size == np.unique(
        ids
    ).size <= values.size / _SHORTEST_RUN:
        return False
    # A set point also holds whole numbers for stretches, but it moves in larger steps.
    is_serial = np.median(np.diff(np.sort(ids))) <= max(1, _SERIAL_STEP * ids.max())
    return bool(is_serial or _BATCH_HINT.search(column.name))
