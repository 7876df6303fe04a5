"""`batchmon run`."""

from typing import TYPE_CHECKING

from monitor.cli import flags
from monitor.cli.flags import Flag, with_settings

if TYPE_CHECKING:
    from monitor.cli.settings import Settings

_OWN = [
    flags.REFERENCE,
    Flag("learn", bool, "Learn references from the stream, for all that no file covers."),
    Flag(
        "learning.first_batches",
        int,
        "Good batches for the first fit. Default 30.",
        "N",
        ("--learn-batches",),
    ),
    flags.ALPHA,
    flags.IGNORE_RECIPE,
    flags.HTTP,
    flags.REGROUP,
    flags.TIMEZONE,
    Flag("page", bool, "Whether to serve the page as well.", None, ("--page/--no-page",)),
    Flag("grace", float, "How long after a batch's end stragglers count. Default 2.", "SECONDS"),
    Flag("idle_timeout", float, "Silence that ends a batch. Default 3600.", "SECONDS"),
    Flag("client", str, "kafka-python (the default) or confluent.", "NAME"),
    Flag("log_level", str, "debug, info (the default), warning or error.", "LEVEL"),
]


@with_settings(("Options", _OWN), flags.KAFKA, flags.BATCHES)
def run(settings: "Settings") -> None:
    """Watch the readings in Kafka, and publish a verdict for every batch.

    Start more with the same prefix to share the work. SIGHUP reloads the references.
    """
    import gc
    import logging
    import signal
    import threading

    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    signal.signal(signal.SIGINT, lambda *_: stop.set())
    hang_up = getattr(signal, "SIGHUP", None)
    if hang_up:
        signal.signal(hang_up, signal.SIG_IGN)

    # Only now, so that a signal during these slow imports stops it cleanly too.
    from monitor.cli import serving, wiring
    from monitor.observe.logs import log_to_stderr

    log_to_stderr(settings.log_level)
    clusters = wiring.cluster_of(settings), wiring.cluster_of(settings)
    with serving.started(settings, *clusters) as running:
        if hang_up:
            signal.signal(hang_up, lambda *_: running.references.ask_for_reload())
        logging.getLogger("monitor").info("listening", extra={"url": running.server.url})
        gc.freeze()  # What has been loaded stays, so no collection need look at it again.
        with serving.in_background(settings, running, stop):
            running.daemon.run(stop)
    logging.getLogger("monitor").info("stopped")
