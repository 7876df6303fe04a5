"""Flags that stand for settings, and the decorator that gives them to a command."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

import typer


class Flag(NamedTuple):
    """`setting` is its place in the config, with a dot for a table."""

    setting: str
    kind: Any
    help: str
    metavar: str | None = None
    names: tuple[str, ...] = ()


Group = tuple[str, list[Flag]]

REFERENCE = Flag(
    "reference",
    list[str],
    "A reference from `batchmon fit`. Repeat as UNIT=FILE, with globs, for several.",
    "REF.json",
)
ALPHA = Flag("alpha", float, "The chance that a good batch alarms. Default 0.01.", "CHANCE")
IGNORE_RECIPE = Flag(
    "ignore_recipe", list[str], "Runs such as cleaning, to neither learn nor judge.", "GLOB"
)
CHOICE = [
    Flag("recipe", list[str], "Only batches of this recipe. It may be repeated.", "GLOB"),
    Flag("unit", list[str], "Only batches of this unit. It may be repeated.", "GLOB"),
    IGNORE_RECIPE,
]
REPORT = Flag("report", Path, "Also write a self-contained HTML report.", "OUT.html")
HTTP = Flag(
    "http", str, "Where to serve metrics and the page. Default 127.0.0.1:9464.", "HOST:PORT"
)
REGROUP = Flag(
    "regroup", bool, "For input whose keys scatter a unit over partitions: merge it by time."
)

TIMEZONE = Flag(
    "timezone", str, "The zone of times that name none. For files, default UTC.", "ZONE"
)
KAFKA: Group = (
    "Kafka",
    [
        Flag("bootstrap", str, "One broker or more, with commas between.", "HOST:PORT"),
        Flag("prefix", str, "Of the topics, and the consumer group. Default batchmon.", "P"),
        Flag(
            "topics.readings",
            list[str],
            "An input topic, in place of P.readings.",
            "NAME",
            ("--topic",),
        ),
        Flag("schema_registry", str, "Where the schemas of Avro messages are.", "URL"),
    ],
)
BATCHES: Group = (
    "Gateway messages, and readings with no batch id",
    [
        Flag(
            "mapping.preset",
            str,
            "sparkplug, mqtt, debezium, telegraf, influx, kepware, umh, connect or opcua.",
            "NAME",
            ("--preset",),
        ),
        Flag(
            "batches.by",
            str,
            "What marks a batch: tag, events, flag or window.",
            "RULE",
            ("--batch-by",),
        ),
        Flag(
            "batches.tag",
            str,
            "The tag with the id, the events or the flag.",
            "TAG",
            ("--batch-tag",),
        ),
        Flag("batches.window", float, "The length of a window.", "SECONDS", ("--window",)),
        Flag("batches.phase_tag", str, "The tag with the phase.", "TAG", ("--phase-tag",)),
    ],
)
FILES: Group = (
    "Reading files",
    [
        Flag(
            "layout",
            str,
            "wide, long, rows (a label, then a batch), or file or folder (one batch each).",
            "NAME",
        ),
        Flag("label", str, "With --layout rows, take only rows with this label.", "LABEL"),
        Flag("batch_list", Path, "A table of batch, start and end, which cuts a history.", "FILE"),
        *(
            Flag(f"{role}_column", str, f"The column with the {role}.", "NAME")
            for role in ("batch", "unit", "time", "phase", "recipe", "sensor", "value", "quality")
        ),
        Flag("ignore", list[str], "Columns or sensors to leave out.", "NAME,..."),
        Flag(
            "keep",
            list[str],
            "Columns that are sensors, or ids that are batches, whatever they look like.",
            "NAME,...",
        ),
        Flag("good_quality", list[str], "A quality code that means good.", "CODE"),
        Flag("missing", list[str], "A value that stands for a missing reading.", "TEXT"),
        Flag(
            "time_format",
            str,
            "day-first, month-first, year-first, excel, d, h, min, s, ms, us, ns, "
            "or a strptime pattern.",
            "NAME",
        ),
        Flag(
            "repeated_times",
            str,
            "Of readings with one time: spread them, or keep the first.",
            "spread|first",
        ),
        TIMEZONE,
        Flag("decimal", str, "The decimal mark: point or comma.", "MARK"),
        Flag("encoding", str, "If it is not told rightly from the file.", "NAME"),
        Flag(
            "sheet", list[str], "An Excel sheet to read. Default: all that have readings.", "NAME"
        ),
    ],
)
STRETCH: Group = (
    "Kafka",
    [
        Flag("since", str, "Read messages from this time, or from 30d, 12h or 5m ago.", "TIME"),
        Flag("until", str, "Read messages up to this time.", "TIME"),
        REGROUP,
    ],
)


def with_settings(*groups: Group) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace a command's first parameter, `settings`, by these flags and `--config`."""
    flags = {f.setting.replace(".", "__"): (panel, f) for panel, group in groups for f in group}

    def parameter(name: str, kind: Any, option: Any) -> inspect.Parameter:
        keyword = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(name, keyword, default=option, annotation=kind | None)

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(config: Path | None, **given: Any) -> None:
            from monitor.cli.settings import load_settings

            chosen: dict[str, Any] = {}
            for name in flags:
                table, _, key = name.rpartition("__")
                if (value := given.pop(name)) not in (None, [], ()):
                    (chosen.setdefault(table, {}) if table else chosen)[key] = value
            command(load_settings(chosen, config), **given)

        parameters = list(inspect.signature(command).parameters.values())[1:]
        for name, (panel, flag) in flags.items():
            names = flag.names or ["--" + name.replace("_", "-")]
            option = typer.Option(
                None,
                *names,
                help=flag.help,
                metavar=flag.metavar,
                rich_help_panel=panel,
                show_default=False,
            )
            parameters.append(parameter(name, flag.kind, option))
        text = "A TOML file of settings. Flags win over BATCHMON_* variables, and those over it."
        option = typer.Option(
            None,
            "--config",
            help=text,
            metavar="FILE",
            envvar="BATCHMON_CONFIG",
            show_envvar=False,
            show_default=False,
        )
        parameters.append(parameter("config", Path, option))
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate
