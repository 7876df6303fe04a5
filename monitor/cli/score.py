"""`batchmon score`."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli import flags
from monitor.cli.flags import Flag, with_settings
from monitor.core.errors import InputError

if TYPE_CHECKING:
    from monitor.cli.settings import Settings

_OWN = [
    flags.REFERENCE,
    Flag("json", bool, "Print one verdict a line as JSON, and nothing else on stdout."),
    Flag("alarms", Path, "Write alarms, early warnings and drift as JSON Lines.", "FILE"),
    Flag("fail_on_alarm", bool, "Exit 1 if any batch alarms."),
    Flag("marks", Path, "A table of batch and mark, to try the verdicts against.", "FILE"),
    *flags.CHOICE,
    flags.REPORT,
]


@with_settings(("Options", _OWN), flags.FILES, flags.BATCHES, flags.KAFKA, flags.STRETCH)
def score(
    settings: "Settings",
    files: Annotated[list[Path] | None, typer.Argument(help="Files or folders of batches.")] = None,
) -> None:
    """Judge batches in files or in the topic's history, as the daemon would. Publishes nothing."""
    import msgspec

    from monitor.cli import findings, inputs, terminal, wiring
    from monitor.core.events import Event, Verdict
    from monitor.judging.judge import Judge, Route
    from monitor.judging.storage import load_reference, write_whole
    from monitor.judging.trial import trial_lines

    if not (references := settings.reference_files):
        raise InputError("give a reference with --reference; `batchmon fit` makes one")
    routes = [Route(load_reference(file.path), file.unit, file.recipe) for file in references]
    judge = Judge(routes, settings.ignore_recipe, sensors=settings.sensors)
    if problems := judge.misnamed_sensors():
        raise InputError("; ".join(problems))
    given = [
        *(files or []),
        *(file.path for file in references),
        *filter(None, [settings.marks, settings.batch_list]),
    ]
    wiring.refuse_overwriting(given, settings.report, settings.alarms)
    # A column that a reference has learned is a sensor, even if it looks like a counter.
    known = (name for route in routes for name in route.reference.sensor_names)
    intake = inputs.from_files_or_topic(
        settings.model_copy(update={"keep": (*settings.keep, *known)}), files, knows=judge.knows
    )
    intake = inputs.chosen(intake, settings)
    is_good = {} if files else findings.in_topic(settings, intake.batches)
    is_good |= findings.in_file(settings, intake.batches)
    events: list[Event] = []
    if settings.report:
        from monitor.observe.report import WorstTraces, score_report

        drawn = WorstTraces(len(intake.batches))
    with terminal.progress("Scoring") as advance:
        for done, (_, conclusion) in enumerate(judge.conclusions(intake.batches, is_good)):
            advance(done, len(intake.batches))
            events += conclusion.events
            if settings.report:
                drawn.consider(conclusion)
    verdicts = [event for event in events if isinstance(event, Verdict)]
    if settings.json_lines:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(verdicts))
        sys.stdout.flush()
    else:
        terminal.show_events(events)
    counts = Counter(event.state for event in events)
    terminal.tell(", ".join(f"{n} {state.replace('_', ' ')}" for state, n in counts.most_common()))
    if settings.alarms:
        alarms = [event for event in events if event.is_alarm]
        write_whole(settings.alarms, msgspec.json.Encoder().encode_lines(alarms).decode())
    trial = list(trial_lines(events, is_good)) if settings.marks or is_good else []
    if settings.report:
        write_whole(
            settings.report, score_report(events, intake.batches, judge, intake.notes, drawn, trial)
        )
        terminal.tell(f"Wrote {settings.report}.")
    for line in trial:
        (terminal.tell if settings.json_lines else terminal.say)(line)
    if settings.fail_on_alarm and counts["alarm"]:
        raise typer.Exit(1)
