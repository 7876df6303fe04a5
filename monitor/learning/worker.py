"""One fit for the daemon, in a process of its own, so that it can neither slow nor stop verdicts.

It reads an `Order` on stdin, and writes a `FitOutcome` on stdout.
"""

import os
import sys
import zlib
from contextlib import suppress
from typing import Any

import msgspec

from monitor.core.batch import Batch
from monitor.core.errors import InputError
from monitor.core.shelf import Comparison
from monitor.judging.judge import Judge, Route
from monitor.judging.storage import parse_reference
from monitor.learning.comparison import compare, descended
from monitor.learning.history import unpacked
from monitor.method.auto.plant import as_layer
from monitor.method.fit_result import FitResult
from monitor.method.fitting import fit

_MOST_LEFT_OUT = 0.25  # Of a history that is fit to learn from.
_NUMBERS_A_LAYER = 1_000_000  # So that the models of references that are used together differ.


class Order(msgspec.Struct, kw_only=True):
    """With `targets`, the reference has only the models of those batches."""

    batches: list[bytes]  # The whole history, in order.
    learned: set[str]  # Batch ids, as are `targets` and the keys of `is_good`.
    targets: set[str]
    is_good: dict[str, bool]
    routes: list[tuple[str, str, str | None]]  # Those in use: a reference, its unit and its recipe.
    layer: int
    options: dict[str, Any]  # Of `fit`.


class FitOutcome(msgspec.Struct, kw_only=True):
    """With a `problem`, a reference is not to be used unless a person says so."""

    problem: str | None = None
    hash: str = ""
    content: bytes = b""
    batches: int = 0
    models: list[str] = []
    warnings: list[str] = []
    comparison: Comparison | None = None


def carry_out(order: Order) -> FitOutcome:
    history = [unpacked(content) for content in order.batches]
    learned = [batch for batch in history if batch.id in order.learned]
    try:
        result = fit(learned, **order.options)
    except InputError as error:
        return FitOutcome(problem=str(error))
    targets = [batch for batch in learned if batch.id in order.targets]
    reference = as_layer(result.reference, targets, order.layer * _NUMBERS_A_LAYER)
    if reference is None:
        return FitOutcome(
            problem=next((left_out.why for left_out in result.left_out), "they are too unlike")
        )
    old = Judge([Route(parse_reference(text, "in use"), u, r) for text, u, r in order.routes])
    comparison = (
        None if targets else compare(old, reference, history, order.is_good, result.verdicts)
    )
    return FitOutcome(
        problem=_why_unfit(result, learned, targets) if targets else None,
        hash=reference.hash,
        content=zlib.compress(
            descended(reference, [r.reference for r in old.routes]).to_json().encode()
        ),
        batches=sum(model.batches for model in reference.models),
        models=[model.name for model in reference.models],
        warnings=result.warnings[:20],
        comparison=comparison,
    )


def _why_unfit(result: FitResult, learned: list[Batch], targets: list[Batch]) -> str | None:
    names = {(batch.unit, batch.name) for batch in targets}
    lost = [
        left_out
        for left_out in result.left_out + result.set_aside
        if (left_out.unit, left_out.batch) in names
    ]
    if len(lost) > _MOST_LEFT_OUT * len(targets):
        return (
            f"{len(lost)} of them cannot be learned from, such as {lost[0].batch} ({lost[0].why})"
        )
    # A later recipe is not kept waiting for a flaw in its relatives' history.
    return next(iter(result.unsteady), None) if len(targets) == len(learned) else None


if __name__ == "__main__":
    if hasattr(os, "nice"):
        with suppress(OSError):  # A sandbox may forbid even this.
            os.nice(10)
    outcome = carry_out(msgspec.msgpack.decode(sys.stdin.buffer.read(), type=Order))
    sys.stdout.buffer.write(msgspec.msgpack.encode(outcome, enc_hook=float))
