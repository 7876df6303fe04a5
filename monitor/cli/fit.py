"""`batchmon fit`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import flags
from monitor.cli.flags import Flag, with_settings
from monitor.core.errors import InputError

if TYPE_CHECKING:
    from monitor.cli.settings import Settings
    from monitor.core.batch import Batch
    from monitor.method.fit_result import FitResult

_OWN = [
    Flag("output", Path, "Where to write the reference.", "REF.json", ("-o", "--output")),
    Flag("method", str, "auto (the default; needs no settings) or paper.", "NAME"),
    flags.ALPHA,
    Flag("order", str, "The ARMA order. Default: chosen for you, or 1,1 for paper.", "V,W"),
    Flag("intercept", bool, "Whether the model has phi0.", None, ("--intercept/--no-intercept",)),
    Flag("coefficients", str, "Those to chart, or `significant`. Default all.", "phi1,..."),
    Flag("exclude", list[str], "Batches to leave out.", "BATCH,..."),
    Flag("marks", Path, "A table of batch and mark. Bad batches are left out.", "FILE"),
    Flag("fixed", bool, "Keep the reference fixed: follow no wander, and judge all units alike."),
    Flag("keep_outliers", bool, "Learn from gross outliers too, instead of setting them aside."),
    Flag("include_alarms", bool, "With --bootstrap, also learn from alarms that have no mark."),
    *flags.CHOICE,
    flags.REPORT,
]


@with_settings(("Options", _OWN), flags.FILES, flags.BATCHES, flags.KAFKA, flags.STRETCH)
def fit(
    settings: "Settings",
    files: Annotated[
        list[Path] | None, typer.Argument(help="Files or folders of good batches.")
    ] = None,
) -> None:
    """Learn a reference from good batches, in files or in the topic's history."""
    from monitor.cli import findings, inputs, terminal, wiring
    from monitor.judging.storage import write_whole
    from monitor.method import fitting
    from monitor.method.fit_result import Finding
    from monitor.stream.transport import Denied

    if settings.output is None:
        raise InputError("say where to write the reference, as in -o reference.json")
    wiring.refuse_overwriting(
        [*(files or []), *filter(None, [settings.marks, settings.batch_list])],
        settings.output,
        settings.report,
    )
    intake = inputs.chosen(inputs.from_files_or_topic(settings, files), settings)
    try:
        is_good = findings.in_topic(settings, intake.batches)
    except (ConnectionError, Denied) as error:  # The batches were read, so this is not fatal.
        terminal.tell(f"Warning: the marks in Kafka were not read: {error}", "yellow")
        is_good = {}
    is_good |= findings.in_file(settings, intake.batches)
    reasons = {batch_id: "marked bad" for batch_id, good in is_good.items() if not good}
    reasons |= _unanswered_alarms(settings, intake.batches, is_good, bool(files))
    kept = [batch for batch in intake.batches if batch.id not in reasons]
    left_out = [batch for batch in intake.batches if batch.id in reasons]
    # A name that only such a batch has needs no excluding, and would be refused as unknown.
    gone = {batch.name for batch in left_out} - {batch.name for batch in kept}
    with terminal.progress("Learning") as advance:
        result = fitting.fit(
            kept,
            exclude=set(settings.exclude) - gone,
            ignore_recipes=settings.ignore_recipe,
            progress=advance,
            **settings.fit_options,
        )
    result.left_out[:0] = [Finding(unit=b.unit, batch=b.name, why=reasons[b.id]) for b in left_out]
    told = _save(result, settings.output, intake.batches, is_good)
    _show_findings(result)
    _show_residual_tests(result)
    for line in told:
        terminal.say(line, "yellow" if line.startswith("Warning") else "")
    if settings.report:
        from monitor.observe.report import fit_report

        write_whole(settings.report, fit_report(result, intake.batches, intake.notes))
        terminal.say(f"Wrote {settings.report}.")


def _unanswered_alarms(
    settings: "Settings", batches: Sequence["Batch"], is_good: Mapping[str, bool], from_files: bool
) -> dict[str, str]:
    """By id, why each is left out. A fault that is learned from becomes normal."""
    from monitor.cli import findings, terminal
    from monitor.stream.transport import Denied

    try:
        alarms = {} if settings.include_alarms else findings.alarms_in_topic(settings, batches)
    except (ConnectionError, Denied) as error:
        if not from_files:
            raise InputError(
                f"cannot tell which batches alarmed: {error}; --include-alarms goes without"
            ) from None
        terminal.tell(f"Warning: the alarms in Kafka were not read: {error}", "yellow")
        return {}
    found = [batch for batch in batches if batch.id in alarms and batch.id not in is_good]
    if found:
        terminal.say(
            f"{len(found)} batches alarmed and are not marked good, so they are left out: "
            f"{', '.join(batch.name for batch in found)}. --include-alarms keeps them."
        )
    return {batch.id: f"it alarmed: {alarms[batch.id]}" for batch in found}


def _save(
    result: "FitResult", path: Path, batches: Sequence["Batch"], is_good: Mapping[str, bool]
) -> list[str]:
    """Any file that it replaces is kept beside it. Returns what to say."""
    import hashlib

    from monitor.judging.judge import Judge, Route
    from monitor.judging.storage import keep_old, load_reference, save_reference
    from monitor.learning.comparison import compare, descended, lines_of

    new, told = result.reference, []
    if path.is_file() and path.stat().st_size:
        try:
            old = load_reference(path)
        except InputError:
            old = None
        if not old or old.hash != new.hash:
            name = old.hash if old else hashlib.sha256(path.read_bytes()).hexdigest()[:16]
            told.append(f"The file that it replaces is kept as {keep_old(path, name)}.")
            if old:
                told += lines_of(
                    compare(Judge([Route(old)]), new, batches, is_good, result.verdicts)
                )
        new = descended(new, [old]) if old else new
    save_reference(new, path)
    return [*told, f"Wrote {path} (reference {new.hash})."]


def _show_findings(result: "FitResult") -> None:
    from monitor.cli.terminal import say, show_table
    from monitor.method.fit_result import MODEL_COLUMNS

    say(result.headline)
    if result.models:
        show_table(MODEL_COLUMNS, (model.cells for model in result.models))
    for warning in result.warnings:
        say(f"Warning: {warning}", "yellow")
    for note in result.notes:
        say(note)
    for finding in result.left_out[:20]:
        say(f"Left out: batch {finding.batch} ({finding.why})")
    if len(result.left_out) > 20:
        say(f"Left out: {len(result.left_out) - 20} more, listed by --report")
    for finding in result.set_aside:
        say(f"Set aside: batch {finding.batch} ({finding.why})")
    aside = {(finding.unit, finding.batch) for finding in result.set_aside}
    if abnormal := [v for v in result.abnormal if (v.unit, v.batch) not in aside]:
        due = len(result.verdicts) * result.reference.alpha
        say(f"{len(abnormal)} look abnormal ({due:.1f} would by chance); --exclude the bad ones:")
        for verdict in abnormal[:10]:
            say(f"  batch {verdict.batch}: {verdict.summary}")


def _show_residual_tests(result: "FitResult") -> None:
    from monitor.cli.terminal import say, show_table

    say()
    whose = "each sensor's largest recipe" if result.models else "the good batches"
    say(f"Residual tests: shares of {whose}, at the 5% level (* is a charted coefficient).")
    show_table(
        ["sensor", "model", "pass Ljung-Box", "pass Shapiro-Wilk", "significant"],
        (
            [name, "none", "", "", checks.note]
            if checks.order is None
            else [
                name,
                "ARMA({},{})".format(*checks.order),
                f"{checks.ljung_box:.2f}",
                f"{checks.shapiro_wilk:.2f}",
                ", ".join(
                    f"{coefficient}{'*' * (coefficient in checks.charted)} {share:.2f}"
                    for coefficient, share in checks.significant.items()
                ),
            ]
            for name, checks in result.sensors.items()
        ),
    )
