"""Estimate how people's earnings move over time."""

from importlib import import_module
from typing import TYPE_CHECKING

from bayesdyn import _caches, registry

__version__ = registry.VERSION

_caches.ensure()

# Editors and type checkers see every name. At run time each is imported when it is first used.
if TYPE_CHECKING:
    from bayesdyn import components as components
    from bayesdyn import consumption as consumption
    from bayesdyn import copula as copula
    from bayesdyn import datasets, extend, prepare
    from bayesdyn import infrequent as infrequent
    from bayesdyn import matching as matching
    from bayesdyn.catalogue.processes import published
    from bayesdyn.components.model import ErrorComponents
    from bayesdyn.components.pooled_model import PooledComponents
    from bayesdyn.consumption.insurance import PartialInsurance
    from bayesdyn.consumption.model import Consumption
    from bayesdyn.copula.model import RankCopula
    from bayesdyn.core.caution import Caution
    from bayesdyn.core.chains.markov import MarkovChain
    from bayesdyn.core.errors import ConvergenceWarning, FormatError, ModelWarning
    from bayesdyn.core.fit import Fit
    from bayesdyn.core.model import Model
    from bayesdyn.core.priors import Prior
    from bayesdyn.core.process import Process
    from bayesdyn.core.storage.saved_fit import load
    from bayesdyn.data.blocks import PanelBlocks, read_blocks
    from bayesdyn.data.errors import DataError, DataWarning
    from bayesdyn.data.moments import Moments, read_moments
    from bayesdyn.data.panel import Panel
    from bayesdyn.data.readers.reading import read_panel
    from bayesdyn.inference.autoregression import quantile_autoregression
    from bayesdyn.inference.monte_carlo import monte_carlo
    from bayesdyn.infrequent.model import InfrequentShocks
    from bayesdyn.jumps.model import JumpDrift
    from bayesdyn.matching.model import LatentMatching
    from bayesdyn.mixture.model import MixtureShocks
    from bayesdyn.nonlinear.model import NonlinearPersistence
    from bayesdyn.registry import register
    from bayesdyn.reporting.checks import predictive_checks
    from bayesdyn.reporting.comparison import compare
    from bayesdyn.reporting.comparison_page import comparison_report
    from bayesdyn.reporting.difference import difference
    from bayesdyn.reporting.facts.result import facts
    from bayesdyn.reporting.journal_table import table
else:

    def __getattr__(name: str) -> object:
        if name in registry.MODULES:
            return import_module(f"bayesdyn.{name}")
        if name in registry.EXPORTS:
            return registry.resolve(name)
        raise AttributeError(f"module 'bayesdyn' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Caution",
    "Consumption",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ErrorComponents",
    "Fit",
    "FormatError",
    "InfrequentShocks",
    "JumpDrift",
    "LatentMatching",
    "MarkovChain",
    "MixtureShocks",
    "Model",
    "ModelWarning",
    "Moments",
    "NonlinearPersistence",
    "Panel",
    "PanelBlocks",
    "PartialInsurance",
    "PooledComponents",
    "Prior",
    "Process",
    "RankCopula",
    "compare",
    "comparison_report",
    "datasets",
    "difference",
    "extend",
    "facts",
    "load",
    "monte_carlo",
    "predictive_checks",
    "prepare",
    "published",
    "quantile_autoregression",
    "read_blocks",
    "read_moments",
    "read_panel",
    "register",
    "table",
]
