"""What a method is told of a finished fit, so that it can describe it in the methods text.

A sentence cites a work of the reports' bibliography as ``[@key]``, or as ``[@key; @key]``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcshore_bids.model.methods import Method
from mcshore_bids.model.options import FitOptions

SHORE_WORKS = "[@ozarslan2009; @zucchelli2016]"


@dataclass(frozen=True)
class FitSummary:
    """One method's run on one series.

    Attributes
    ----------
    method, options
        What it was asked to do.
    findings
        The content of its sidecars.
    has
        Takes a ``param`` and optionally a compartment, and tells whether that map was written.
    """

    method: Method
    options: FitOptions
    findings: dict[str, Any]
    has: Callable[..., Any]

    @property
    def basis(self) -> str:
        """The basis that was fitted, in words."""
        return f"the 3D-SHORE basis of radial order {self.findings['RadialOrder']}"


def origin(value: float | None, units: str = "") -> str:
    """Say whether a quantity was set by the user, or estimated."""
    return "estimated from each scan" if value is None else f"set to {value:g}{units}"
