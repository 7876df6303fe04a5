"""What `processes` loads once, before it forks."""

import gc
import importlib

from monitor.stream.clients.record_batches import locate_records

for name in """
    confluent_kafka scipy.signal scipy.stats monitor.cli.app monitor.cli.inputs
    monitor.cli.serving monitor.cli.terminal monitor.ingest.files.reader monitor.method.fitting
    monitor.stream.clients.cluster monitor.stream.clients.python_member tests.support.processes
""".split():
    importlib.import_module(name)
locate_records(b"", 0, 0, 0)  # Numba sets itself up at its first call.
gc.freeze()  # Or each fork's first collection would copy every page.
