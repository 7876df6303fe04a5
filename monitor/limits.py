"""What keeps memory and time bounded. Each is far above what a plant brings."""

from pydantic import Field

from monitor.options import Options

NAME_LENGTH = 256


class Limits(Options):
    message_bytes: int = Field(1 << 20, ge=128)
    nesting: int = Field(64, ge=4, le=256)
    future_seconds: float | None = Field(None, gt=0)
    readings_per_batch: int = Field(50_000_000, ge=1)
    sensors_per_batch: int = Field(5_000, ge=1)
    open_batches: int = Field(100_000, ge=1)
    units: int = Field(200_000, ge=1)
    buffered_bytes: int = Field(2 << 30, ge=1024)
    remembered_batches: int = Field(500, ge=1, le=20_000)


class LearningOptions(Options):
    """The `[learning]` table of a config."""

    first_batches: int = Field(30, ge=10)
    kept_batches: int = Field(200, ge=10)  # Of each recipe.
    kept_bytes: int = Field(256 << 20, gt=0)

    @property
    def batch_bytes(self) -> int:
        """A larger batch is not kept, since enough of them for a fit would not be."""
        return self.kept_bytes // self.first_batches
