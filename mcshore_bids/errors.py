"""The errors that the project raises on purpose. The commands print them without a traceback."""

from collections.abc import Iterable
from os import PathLike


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
