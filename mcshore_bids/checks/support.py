"""What a method will use of an acquisition, and which indices that cannot support."""

import logging
from collections.abc import Mapping

import numpy as np

from mcshore_bids.model.acquisition import TENSOR_B_LIMIT, Acquisition, name_volumes
from mcshore_bids.model.identifiability import supported_order
from mcshore_bids.model.methods import Method
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.selection import band_limit, radial_order, select_volumes
from mcshore_bids.model.tensor import determines_tensor

logger = logging.getLogger(__name__)

#: In s/mm². Above this b-value, kurtosis makes the MD of a single shell too low. A convention.
_HIGH_B = 2000.0
#: A band limit may exceed the highest shell by this factor, a convention for the jitter of a shell.
_BEYOND_SHELL = 1.1


def check_support(
    acquisition: Acquisition, methods: Mapping[str, Method], options: FitOptions
) -> list[str]:
    """Log the volumes that go unused, and the indices that the acquisition cannot support.

    Parameters
    ----------
    acquisition
        Of the whole series.
    methods
        What each ``--method`` becomes on it.
    options

    Returns
    -------
    list of str
        For each method, its radial order and the volumes that it fits.
    """
    usable, lines = select_volumes(acquisition, options), []
    for method in methods.values():
        chosen = usable.for_method(method)
        fitted, order = acquisition[np.sort(chosen.volumes)], None
        if method.takes("radial_order") and len(fitted.shells):
            order = radial_order(chosen.acquisition, method, options)
        if len(fitted) < len(acquisition):
            _log_unused(acquisition, fitted, method, asked=options.echo_time is not None)
        _log_unsupported(fitted, order, options)
        plain = np.array_equal(fitted.numbers, np.arange(len(acquisition)))
        which = "" if plain else f" ({name_volumes(fitted.numbers, 12)})"
        radial = "" if order is None else f", radial order {order}"
        lines.append(
            f"{method.title}: fits {len(fitted)} of {len(acquisition)} volumes{which}{radial}"
        )
    return lines


def _log_unused(whole: Acquisition, fitted: Acquisition, method: Method, *, asked: bool) -> None:
    """Warn, unless the user chose the echo or the method's one echo has every shell."""
    unused = whole[~np.isin(whole.numbers, fitted.numbers)]
    lost = [f"{b:.0f}" for b in whole.shells if not np.isclose(fitted.shells, b, rtol=0.1).any()]
    other_echoes = len(fitted.echoes) < len(whole.echoes)
    if whole.is_mixed and not fitted.inverted.any():
        why = "it fits the volumes without inversion alone"
    elif not other_echoes:
        why = "two inversion times do not measure T1, so it takes the longer"
    elif lost and not asked:
        why = "shells at different echo times cannot be told apart from T2 decay"
    else:
        why = f"it takes the echo at {fitted.echoes[0]:g} s alone"
    logger.log(
        logging.INFO if other_echoes and (asked or not lost) else logging.WARNING,
        "%s leaves %d of %d volumes unused (%s)%s: %s.",
        method.title,
        len(unused),
        len(whole),
        name_volumes(unused.numbers, 6),
        f", and with them b = {', '.join(lost)} s/mm²" if lost else "",
        why,
    )


def _log_unsupported(fitted: Acquisition, order: int | None, options: FitOptions) -> None:
    if not len(shells := fitted.shells):
        return
    if not determines_tensor(fitted):
        logger.warning("The directions do not determine a tensor, so FA is not written.")
    if order is None:
        return
    if band_limit(fitted, options) > _BEYOND_SHELL * max(shells[-1], 50):
        logger.warning(
            "The band limit of %g s/mm² lies beyond the highest shell, b = %.0f s/mm², so the "
            "band-limited indices are partly extrapolated. Lower --band-limit.",
            band_limit(fitted, options),
            shells[-1],
        )
    if len(shells) == 1:
        logger.warning(
            "One shell (b = %.0f s/mm²) cannot show how the signal decays beyond it, so RTOP and "
            "RTAP rest on the model and may be far off.%s Compare them only between "
            "scans of this protocol.",
            shells[0],
            " MSD and MD read low at so high a b-value." if shells[0] > _HIGH_B else "",
        )
    elif shells[-1] < TENSOR_B_LIMIT:
        logger.warning(
            "The highest b-value is %.0f s/mm², so RTOP and RTAP, which depend on the signal far "
            "beyond it, rest on the model. Compare them only between scans of this protocol.",
            shells[-1],
        )
    elif supported_order(fitted, options.radial_order) == 2 < options.radial_order:
        logger.warning(
            "The directions determine a radial order of only 2, so the ODF cannot show crossing "
            "fibres, and RTOP and RTAP are rough."
        )
