"""What the tables of options, methods and steps are made with. Imports no NumPy.

A row names its code as ``"package.module:name"``, so that reading a table loads none of it.
"""

import math
import pkgutil
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

#: Limits of an option. The lower one of `POSITIVE` is the least float above 0.
POSITIVE, NOT_NEGATIVE = (math.ulp(0), math.inf), (0, math.inf)


@dataclass(frozen=True)
class Option:
    """One row of the table of options, which is the fields of `Settings` and `FitOptions`.

    Attributes
    ----------
    help, metavar, group
        For ``--help``, to which a default is added if the field has one. `help` also describes
        the option's Nipype trait.
    stage
        The first stage whose result it changes, if any. It enters the hash and the sidecars of
        that stage and of later ones. ``call`` marks what one call asks for, which is not saved.
    flags
        By default, the field's name with hyphens.
    choices, limits
        What the value, or each item of a list, may be.
    argument
        Further keywords of `argparse.ArgumentParser.add_argument`.
    """

    help: str
    metavar: str | None = None
    group: str = "other"
    stage: Literal["series", "preproc", "tensor", "fit", "regions", "spaces", "call"] | None = None
    flags: tuple[str, ...] = ()
    choices: Collection[Any] = ()
    limits: tuple[float, float] | None = None
    argument: Mapping[str, Any] = field(default_factory=dict)


def option(default: Any, *row: Any, **columns: Any) -> Any:
    """Return a dataclass field that carries an `Option`.

    Parameters
    ----------
    default
        Of the field. The help shows it.
    *row, **columns
        The arguments of `Option`.

    Returns
    -------
    dataclasses.Field
    """
    items = default if isinstance(default, tuple) else [default] * (default is not None)
    shown = " ".join(f"{item:g}" if isinstance(item, float) else str(item) for item in items)
    made = Option(*row, **columns)
    if shown and made.stage != "call" and not isinstance(default, bool):
        made = replace(made, help=f"{made.help} (default: {shown})")
    return field(default=default, metadata={"option": made})


def options_of(owner: Any) -> dict[str, Option]:
    """Return the rows of a dataclass, by the names of its fields."""
    return {each.name: each.metadata["option"] for each in fields(owner) if each.metadata}


def invalid_options(owner: Any) -> Iterator[str]:
    """Say which values of a dataclass are not among their choices or within their limits."""
    for name, row in options_of(owner).items():
        value, default = getattr(owner, name), getattr(type(owner), name)
        if value is None and default is None:
            continue
        for item in value if isinstance(value, tuple | list) else [value]:
            if row.choices and (item not in row.choices or isinstance(item, float)):
                known = ", ".join(map(str, row.choices))
                verb = f"must be one of {known}, not" if item is value else "cannot hold"
                yield f"{name} {verb} {item!r}" + f"; choose from {known}" * (item is not value)
            elif row.limits and (wanted := _unmet(item, *row.limits, type(default) is int)):
                yield f"{name} must be {wanted}, not {item!r}"


def _unmet(value: Any, low: float, high: float, whole: bool) -> str | None:
    number = hasattr(value, "__index__" if whole else "__float__")
    if number and low <= value <= high and value != math.inf:
        return None
    span = {POSITIVE: "above 0", NOT_NEGATIVE: "of 0 or more"}.get((low, high))
    return f"a {'whole ' * whole}number {span or f'from {low} to {high}'}"


def resolve(reference: str) -> Any:
    """Import what a row names. A reference that starts with a dot lies in this package."""
    return pkgutil.resolve_name(f"{__package__}{reference}" if reference[0] == "." else reference)
