"""What a daemon is given when it starts."""

from collections.abc import Mapping
from dataclasses import dataclass

from monitor.assembly.rules import Rules
from monitor.core.clocks import Clock
from monitor.ingest.messages.decoder import Decoder
from monitor.stream.loop.references_in_use import References
from monitor.stream.topics import Topics


@dataclass(frozen=True)
class Pace:
    """How often the daemon saves, and how long it may stand still, in seconds."""

    checkpoint_interval: float = 1.0
    stall_timeout: float = 120.0


@dataclass(frozen=True)
class Setup:
    """The parts that last as long as the process, whatever happens to the group."""

    topics: Topics
    rules: Rules
    decoders: Mapping[str, Decoder]  # By input topic.
    references: References
    clock: Clock
    pace: Pace = Pace()

    def units_of(self, unit: str) -> Mapping[str, str]:
        """By sensor, the engineering units that a unit's messages have given since the start."""
        return next(
            filter(None, (decoder.context.units.get(unit) for decoder in self.decoders.values())),
            {},
        )
