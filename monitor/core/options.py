"""The base of every table of settings, and the tables of limits."""

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from monitor.core.errors import InputError


class Options(BaseModel):
    # A misspelt key is an error, and an error never quotes a value: it may be a secret.
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        hide_input_in_errors=True,
        coerce_numbers_to_str=True,
    )


def explained(error: ValidationError) -> InputError:
    problems = []
    for problem in error.errors():
        text = problem["msg"].removeprefix("Value error, ")
        if problem["type"] == "extra_forbidden":
            text = "there is no such setting; see docs/settings.md"
        elif problem["loc"] == ("version",):
            text = "this batchmon reads version 1; upgrade batchmon"
        problems.append(f"{'.'.join(map(str, problem['loc']))}: {text}")
    return InputError("; ".join(problems))


# What keeps memory and time bounded. Each is far above what a plant brings.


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
        """The largest batch that is kept. With larger ones, too few would fit for a first fit."""
        return self.kept_bytes // self.first_batches
