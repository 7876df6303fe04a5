"""Times cut to whole seconds, on data that comes faster than that."""

from collections.abc import Mapping, Sequence

from monitor.batch import Batch
from monitor.method.sampling import Sampling
from monitor.method.wording import listed

_FIX = 'send finer times (Telegraf: json_timestamp_units = "1ms")'
_UNDER_A_SECOND = 0.9  # A reference with a longer period was learned from cut times too.


def cut_times(batch: Batch, samplings: Mapping[str, Sampling]) -> str | None:
    """Why the batch cannot be judged, if its times were cut to whole seconds."""
    periods = {name: samplings[name].period for name in batch.whole_seconds if name in samplings}
    names = [name for name, period in periods.items() if period < _UNDER_A_SECOND]
    if not names:
        return None
    return (
        f"the times of {listed(names)} are cut to whole seconds, but a reading comes every "
        f"{periods[names[0]]:.3g} s, so most were lost as duplicates; {_FIX}"
    )


def history_warning(batches: Sequence[Batch]) -> list[str]:
    names = sorted({name for batch in batches for name in batch.whole_seconds})
    what = f"the times of {listed(names)} are cut to whole seconds"
    return [f"{what}, so only one reading a second is used; {_FIX}"] if names else []
