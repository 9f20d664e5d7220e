"""Latent variables by matching: income risk over the business cycle, and models beyond independent factors."""

from bayesdyn.matching.business_cycle import Cyclicality, cyclicality
from bayesdyn.matching.extensions import block_factors, random_coefficients
from bayesdyn.matching.heteroskedastic import heteroskedastic_deconvolution
from bayesdyn.matching.latent_sample import LatentSample
from bayesdyn.matching.mixtures import finite_mixture

__all__ = [
    "Cyclicality",
    "LatentSample",
    "block_factors",
    "cyclicality",
    "finite_mixture",
    "heteroskedastic_deconvolution",
    "random_coefficients",
]
