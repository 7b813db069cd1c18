import numpy as np
import pytest

from mcshore_bids.checks.fit import check_fit, unstructured_noise
from mcshore_bids.checks.support import check_support
from mcshore_bids.model.options import FitOptions
from mcshore_bids.model.selection import resolve_method
from tests.checks.heads import bundles, table, warnings_in

SHELLS = np.repeat([0, 1000, 2000], [2, 30, 30])


def support(acquisition, name="joint", **options):
    options = FitOptions(**options)
    return check_support(acquisition, {name: resolve_method(acquisition, name, options)}, options)


@pytest.mark.parametrize(
    ("flagged", "flag", "residual", "noise", "words"),
    [
        (0.1, 16, 0.11, 0.1, None),
        (0.0, 0, 0.04, 0.005, None),
        (0.4, 16, 0.03, 0.03, "failed in 40%"),
        (0.4, 2, 0.03, 0.03, "a mask that is too large"),
        (0.0, 0, 0.09, 0.02, "a table or timings"),
        (0.0, 0, 0.2, 0.19, "too noisy"),
    ],
)
def test_a_fit_is_judged_with_its_likely_cause(flagged, flag, residual, noise, words, caplog):
    flags = np.where(np.arange(100) < 100 * flagged, flag, 0)
    check_fit("shore", {"flagged_fraction": flagged, "relative_residual": residual}, flags, noise)
    assert [words in text for text in warnings_in(caplog)] == [True] * bool(words)


def test_noise_is_measured_without_a_model():
    assert unstructured_noise(bundles(50).data.reshape(-1, 40)[::8]) == pytest.approx(2, rel=0.15)


def test_two_full_shells_support_everything(caplog):
    assert support(table(SHELLS)) == ["3D-SHORE: fits 62 of 62 volumes, radial order 6"]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("bvals", "words"),
    [
        (SHELLS[:32], r"One shell (b = 1000 s/mm²)"),
        (SHELLS / 2, "highest b-value is 1000"),
        (np.repeat([0, 1000, 2000], [1, 7, 7]), "order of only 2"),
    ],
)
def test_an_index_that_rests_on_the_model_is_named(bvals, words, caplog):
    support(table(bvals))
    (text,) = warnings_in(caplog)
    assert words in text
    assert "RTOP and RTAP" in text


def test_unused_volumes_are_a_warning_unless_the_user_chose_them(caplog):
    acquisition = table(SHELLS, echo_times=np.where(SHELLS > 1000, 0.09, 0.07))
    (line,) = support(acquisition)
    assert "fits 32 of 62 volumes (volumes 0 to 31)" in line
    assert "leaves 30 of 62 volumes unused (volumes 32 to 61)" in warnings_in(caplog)[0]
    caplog.clear()
    support(acquisition, echo_time=0.07)
    assert not any("unused" in text for text in warnings_in(caplog))
