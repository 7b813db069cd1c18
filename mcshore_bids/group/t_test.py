"""Intervals and p-values of a `RobustFit` that hold in small samples, one measure at a time."""

import numpy as np
from scipy import stats

from mcshore_bids.arrays import Array
from mcshore_bids.group.linear_model import Contrast, RobustFit, dot, ratio, without_skew
from mcshore_bids.io.derivatives.columns import ALPHA

#: The degrees of freedom allow for a subject's variance to be this power of its `weights`: in 5
#: against 15, an SD 1.3 times as large in the 5. Tuned on simulated studies of that size, where 0
#: (Bell and McCaffrey's choice) gave a false discovery in 8% and 0.5 cost power.
_VARIANCE_EXPONENT = 0.25


def t_test(data: Array, contrast: Contrast) -> dict[str, Array]:
    """Test each column of `data` (rows, measures), in which NaN is missing.

    Welch's degrees of freedom are too many just when a small group's variance is underestimated,
    which is when t is large. So they are capped by a number that depends on the design alone.

    Returns
    -------
    dict of (measures,)
        ``estimate``, ``ci_low``, ``ci_high``, ``effect_size``, ``p``, ``se`` and ``df``.
    """
    fit = RobustFit(data, contrast)
    variances = _stratum_variances(fit, contrast)
    cap = _satterthwaite(fit, fit.weights**_VARIANCE_EXPONENT)
    df = np.minimum(_satterthwaite(fit, variances), cap).clip(1)
    df[np.isnan(fit.estimate)] = np.nan
    skewness = _skewness(fit, contrast, variances)
    quantile = stats.t.isf(ALPHA / 2, df)
    # The inverse of `without_skew`, so that the interval excludes 0 exactly if p < ALPHA.
    extension = skewness * (2 * quantile**2 + 1) / 6
    return {
        "estimate": fit.estimate,
        "ci_low": fit.estimate - fit.error * (quantile - np.minimum(extension, 0)),
        "ci_high": fit.estimate + fit.error * (quantile + np.maximum(extension, 0)),
        "effect_size": ratio(fit.estimate * contrast.scale, fit.residual_sd),
        "p": 2 * stats.t.sf(np.abs(without_skew(fit.estimate / fit.error, skewness)), df),
        "se": fit.error,
        "df": df,
    }


def _stratum_variances(fit: RobustFit, contrast: Contrast) -> Array:
    """Return the residual variance (subjects, measures) of each subject's stratum."""
    members = np.equal.outer(np.arange(contrast.strata.max() + 1), contrast.strata).astype(float)
    squares = members @ ratio(fit.scores**2, fit.weights)
    return np.asarray(ratio(squares, members @ (fit.weights > 0))[contrast.strata])


def _satterthwaite(fit: RobustFit, variances: Array) -> Array:
    """Return tr(Γ)² / tr(Γ²), where Γ is the scores' covariance if subjects have these variances.

    With v the variances, D the loadings and M the variance-weighted Gram matrix of the basis,
    Γ = diag(v · weights · adjustments²) − vD Dᵀ − D (vD)ᵀ + D M Dᵀ. It is never formed: it is a
    diagonal plus a product L Rᵀ of low rank.
    """
    loadings, weighted = np.broadcast_arrays(fit.loadings, variances * fit.loadings)
    gram = np.einsum("kim,im,lim->klm", fit.basis, variances[fit.subjects], fit.basis)
    left = np.concatenate([loadings, weighted])
    right = np.concatenate([np.einsum("klm,lgm->kgm", gram, loadings) - weighted, -loadings])
    diagonal = variances * fit.weights * fit.adjustments**2
    own, cross = np.sum(left * right, axis=0), np.einsum("kgm,lgm->klm", right, left)
    squares = dot(diagonal, diagonal + 2 * own) + np.einsum("klm,lkm->m", cross, cross)
    return ratio(np.sum(diagonal + own, axis=0) ** 2, squares)


def _skewness(fit: RobustFit, contrast: Contrast, variances: Array) -> Array:
    """Return the estimate's skewness γ Σ w³, from the skewness γ of all standardised residuals.

    It is 0 for two groups of equal size, whose skews cancel.
    """
    signs = np.sign(contrast.by_subject(fit.basis[-1] * contrast.pattern[:, None]))
    signs = signs * (fit.weights > 0)
    standardised = signs * ratio(fit.scores, np.sqrt(fit.weights * variances))
    # The third moment of such a residual is this fraction of that of its error.
    attenuation = np.abs(signs) * np.maximum(1 - 2 * fit.leverages, 0) * fit.adjustments
    gamma = ratio(np.sum(standardised**3, axis=0), attenuation.sum(axis=0).clip(1))
    return np.asarray(gamma * dot(signs, fit.weights**1.5))
