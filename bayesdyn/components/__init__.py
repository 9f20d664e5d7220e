"""Error-components models of earnings: their empirical autocovariances, and Wald tests of their fits."""

from bayesdyn.components.autocovariances import AutocovarianceSums, autocovariance_sums, autocovariances
from bayesdyn.components.wald import wald_test

__all__ = ["AutocovarianceSums", "autocovariance_sums", "autocovariances", "wald_test"]
