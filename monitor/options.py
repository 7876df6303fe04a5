"""The base of every table of settings."""

from pydantic import BaseModel, ConfigDict, ValidationError

from monitor.errors import InputError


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
