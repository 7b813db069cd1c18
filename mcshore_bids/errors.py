"""The errors that the project raises on purpose. The commands print them without a traceback."""

from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any, ParamSpec, TypeVar


class MCShoreError(Exception):
    """A problem that the user can mend."""


class ModelError(MCShoreError, ValueError):
    """Arrays or settings that the model cannot work with."""


class InputError(MCShoreError):
    """A file that cannot be used: which one, why, and what to do."""

    def __init__(self, path: str | PathLike[str], cause: str, remedy: str = "") -> None:
        super().__init__(path, cause, remedy)
        self.path, self.cause, self.remedy = path, cause, remedy

    def __str__(self) -> str:
        return f"{self.path}: {self.cause.rstrip('.')}. {self.remedy}".rstrip()


class InputErrors(MCShoreError):
    """Several problems, reported together."""

    def __init__(self, errors: Iterable[MCShoreError]) -> None:
        self.errors = list(errors)
        super().__init__(self.errors)

    def __str__(self) -> str:
        return "\n".join(str(error) for error in self.errors)


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Problems:
    """The errors met so far. One that several images share, by an inherited file, counts once."""

    def __init__(self) -> None:
        self._errors: dict[str, MCShoreError] = {}

    def __bool__(self) -> bool:
        return bool(self._errors)

    def add(self, error: MCShoreError) -> None:
        """Keep an error, or each of a group."""
        for single in error.errors if isinstance(error, InputErrors) else [error]:
            self._errors.setdefault(str(single), single)

    def attempt(
        self, check: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result | None:
        """Return what `check` returns, or keep its error and return None."""
        try:
            return check(*args, **kwargs)
        except (InputError, InputErrors) as error:
            self.add(error)
            return None

    def raise_any(self) -> None:
        """Raise `InputErrors` if there was a problem."""
        if self._errors:
            raise InputErrors(self._errors.values())


def check_together(*checks: Callable[[], Any]) -> list[Any]:
    """Return the result of each check, or raise the problems of all at once."""
    results, problems = [], []
    for check in checks:
        try:
            results.append(check())
        except MCShoreError as error:
            problems.append(error)
    if problems:
        raise InputErrors(problems)
    return results
