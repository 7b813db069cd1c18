"""Which method runs on a series, and on which of its volumes."""

from dataclasses import dataclass

import numpy as np

from mcshore_bids.arrays import Array
from mcshore_bids.errors import ModelError
from mcshore_bids.model.acquisition import TENSOR_B_LIMIT, Acquisition
from mcshore_bids.model.identifiability import (
    FEWEST_INVERSION_TIMES,
    has_t1_contrast,
    order_with_prior,
    recovery_points,
    separates_t2star,
    supported_order,
)
from mcshore_bids.model.methods import METHODS, SHORE, Method
from mcshore_bids.model.options import DEFAULT_BAND_LIMIT, FitOptions
from mcshore_bids.model.tensor import determines_tensor

#: Up to this b-value, volumes may be meant as the unweighted ones.
_NEARLY_UNWEIGHTED = 300.0
#: Nominal b-values are multiples of this, in s/mm².
_SHELL_STEP = 50


@dataclass(frozen=True)
class Selection:
    """Some volumes of a series, as indices, and their acquisition as the kernel should see it."""

    volumes: Array
    acquisition: Acquisition

    def where(self, keep: Array) -> "Selection":
        """Narrow the selection by a Boolean mask."""
        return Selection(self.volumes[keep], self.acquisition[keep])

    def first_echo(self) -> "Selection":
        """Keep the shortest echo, passing over those with b = 0 alone unless all are such.

        Series that have their own gain each keep their own shortest echo.
        """
        acquisition = self.acquisition.without_echo_offsets()
        times, weighted = acquisition.echo_times, ~acquisition.b0_mask
        shortest = times[weighted].min() if times is not None and weighted.any() else None
        return self.where(acquisition.echo_mask(shortest))

    def for_method(self, method: Method) -> "Selection":
        """Keep the volumes that a method fits."""
        chosen = self
        if not method.has_recovery and self.acquisition.is_mixed:
            chosen = self.where(~self.acquisition.inverted)
        return chosen if method.all_echoes else chosen.first_echo()

    def low_shells(self) -> "Selection":
        """Keep the fewest shells that fix a tensor, and all that are low enough for one."""
        acquisition = self.acquisition
        for shell in range(
            np.count_nonzero(acquisition.shells <= TENSOR_B_LIMIT), len(acquisition.shells)
        ):
            low = self.where(acquisition.shell_index <= shell)
            if _same_contrast(low.acquisition, acquisition) and determines_tensor(low.acquisition):
                return low
        return self


def _same_contrast(part: Acquisition, whole: Acquisition) -> bool:
    every_series = not whole.is_mixed or (part.is_mixed and set(part.series) == set(whole.series))
    return every_series and has_t1_contrast(part) == has_t1_contrast(whole)


def resolve_method(
    acquisition: Acquisition, name: str, options: FitOptions | None = None
) -> Method:
    """Return the method that `name` becomes on this acquisition.

    Raises
    ------
    ModelError
        If the name is unknown or the acquisition cannot be fitted.
    """
    if name not in METHODS:
        raise ModelError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    selection, method = select_volumes(acquisition, options or FitOptions()), METHODS[name]
    if not method.has_recovery:
        if acquisition.inverted.all():
            raise ModelError(f"method {name!r} needs volumes without inversion; use joint")
        selection = selection.for_method(method)
    usable = selection.first_echo().acquisition
    if not usable.b0_mask.any():
        where = f"at echo time {usable.echoes[0]:g} s " if len(acquisition.echoes) > 1 else ""
        lowest = np.ceil(usable.bvals[usable.shell_index == 1].max())
        advice = f". If that is the unweighted scan, give --b0-threshold {lowest:g}"
        raise ModelError(
            f"no volume to be fitted has b = 0: {where}the lowest b-value is "
            f"{usable.bvals.min():g} s/mm² and the b = 0 threshold is {usable.b0_threshold:g}"
            + (advice if lowest <= _NEARLY_UNWEIGHTED else "")
        )
    if not method.has_recovery:
        _check_shells(name, usable)
        return method
    if not has_t1_contrast(usable):
        if not len(usable.shells):
            raise ModelError("the series has neither diffusion weighting nor three inversion times")
        return SHORE
    if reason := _why_not(method, usable):
        raise ModelError(f"method {name!r} {reason}; joint can fit this series")
    return method


def _check_shells(name: str, acquisition: Acquisition) -> None:
    """Refuse shells that cannot show whether the signal decays as more than one exponential."""
    shells = acquisition.shells
    if len(shells) < 2:
        found = f"one (b = {shells[0]:.0f} s/mm²)" if len(shells) else "none"
        raise ModelError(
            f"method {name!r} needs two shells or more, and the series has {found}. One shell "
            "cannot tell free water from tissue that diffuses faster. Add a shell, or inversion "
            "volumes (see mcshore protocol design --add-to)"
        )


def _why_not(method: Method, acquisition: Acquisition) -> str | None:
    """Say why a method cannot fit a series that has T1 contrast, if it cannot."""
    counted = ", counting the volumes without inversion as one" * acquisition.is_mixed
    if method.spectrum == "b0" and not has_t1_contrast(acquisition[acquisition.b0_mask]):
        return f"needs b = 0 volumes at three inversion times or more{counted}"
    if not method.has_prior and recovery_points(acquisition) < FEWEST_INVERSION_TIMES:
        return f"needs three inversion times or more{counted}"
    if not method.all_echoes and acquisition.echo_offsets.any():
        return "has no echo time in its kernel, and the joined series differ in theirs"
    return None


def radial_order(acquisition: Acquisition, method: Method, options: FitOptions) -> int:
    """Return the radial order at which a method fits these volumes."""
    rule = order_with_prior if method.has_prior else supported_order
    return rule(acquisition, options.radial_order)


def band_limit(acquisition: Acquisition, options: FitOptions) -> float:
    """Return the b-value, in s/mm², at which the band-limited indices stop.

    Unless the user sets it, it is 2000 or the highest shell, whichever is lower. The shell is
    rounded, so that scans of one protocol whose b-values jitter get the same limit.
    """
    nominal = _SHELL_STEP * max(round(acquisition.shells[-1] / _SHELL_STEP), 1)
    return float(options.band_limit or min(DEFAULT_BAND_LIMIT, nominal))


def select_volumes(acquisition: Acquisition, options: FitOptions) -> Selection:
    """Return every volume that some method can use, in an order that the table alone decides.

    Parameters
    ----------
    acquisition
        Of the whole series.
    options
        Its `echo_time` and `kernel` count.

    Returns
    -------
    Selection
    """
    keys = [*acquisition.bvecs.round(3).T, acquisition.inversion_times, acquisition.bvals.round(1)]
    if acquisition.is_mixed:
        keys = [acquisition.series, *keys]
    order = np.lexsort([key for key in [*keys, acquisition.echo_times] if key is not None])
    selection = Selection(order, acquisition[order])
    if options.kernel == "paper":
        selection = Selection(order, selection.acquisition.replace(repetition_time=None))
    if options.echo_time is not None:
        selection = selection.where(selection.acquisition.echo_mask(options.echo_time))
    if has_t1_contrast(selection.first_echo().acquisition):
        return selection
    if selection.acquisition.is_mixed:
        selection = selection.where(~selection.acquisition.inverted)
    elif (times := selection.acquisition.inversion_times) is not None:
        longest = times[np.isin(selection.volumes, selection.first_echo().volumes)].round(3).max()
        selection = selection.where(times.round(3) == longest)
    # Where echo time follows b, its effect would be taken for diffusion.
    if not separates_t2star(selection.acquisition):
        selection = selection.first_echo()
    return Selection(selection.volumes, selection.acquisition.replace(inversion_times=None))
