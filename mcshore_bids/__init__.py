"""MC-SHORE for inversion-recovery diffusion MRI.

The names below load on first use, so that the commands start without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcshore_bids import _moved

if TYPE_CHECKING:
    from mcshore_bids.model.acquisition import Acquisition
    from mcshore_bids.model.fit import MCShoreFit
    from mcshore_bids.model.flags import Flag
    from mcshore_bids.model.mcshore import MCShoreModel

__version__ = "0.3.0"
__all__ = ["Acquisition", "Flag", "MCShoreFit", "MCShoreModel", "__version__"]

_MODULES = {
    "Acquisition": "acquisition",
    "Flag": "flags",
    "MCShoreFit": "fit",
    "MCShoreModel": "mcshore",
}

_moved.install()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.model.{_MODULES[name]}"), name)
