"""The parts of the Python API that stand in for a command."""

import os
import warnings
from typing import Any

from pydantic import ValidationError

from monitor.assembly.rules import Rules
from monitor.core.batch import Batch
from monitor.core.options import explained
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.reader import read_files


def read_batches(*paths: str | os.PathLike[str], **options: Any) -> list[Batch]:
    """Read files or folders as the commands do. `options` are their file flags, with underscores.

    What was assumed or left out comes as warnings. Raises `InputError` with the fix.
    """
    try:
        intake = read_files(paths, FileOptions(**options), Rules())
    except ValidationError as error:
        raise explained(error) from None
    for note in intake.notes:
        warnings.warn(note, stacklevel=2)
    return intake.batches
