"""Gathering the problems of several checks, so that the user can mend them in one go."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from mcshore_bids.errors import InputError, InputErrors, MCShoreError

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
