"""Names of the model families and of the services that ``core`` calls, resolved on first use.

Holding them as text keeps ``import bayesdyn`` and ``--help`` free of PyMC, lets the lower layers stay
ignorant of the upper ones, and gives ``load`` a closed list of what a saved file may ask for.
"""

from functools import reduce
from importlib import import_module
from typing import Any

MODEL_CLASSES = {
    "NonlinearPersistence": "nonlinear.model",
    "ErrorComponents": "components.model",
    "InfrequentShocks": "infrequent.model",
    "RankCopula": "copula.model",
    "LatentMatching": "matching.model",
    "Consumption": "consumption.model",
    "PartialInsurance": "consumption.insurance",
}

COMMAND_LINE_MODELS = {
    "nonlinear": "NonlinearPersistence",
    "canonical": "ErrorComponents.canonical",
    "rip": "ErrorComponents.rip",
    "hip": "ErrorComponents.hip",
    "lifecycle": "ErrorComponents.lifecycle",
    "infrequent": "InfrequentShocks",
    "copula": "RankCopula",
    "matching": "LatentMatching",
    "consumption": "Consumption",
    "insurance": "PartialInsurance",
}

EXPORTS = {
    **MODEL_CLASSES,
    "ConvergenceWarning": "core.errors",
    "DataError": "data.errors",
    "DataWarning": "data.errors",
    "Fit": "core.fit",
    "FormatError": "core.errors",
    "MarkovChain": "core.markov",
    "Model": "core.model",
    "Moments": "data.moments",
    "Panel": "data.panel",
    "PanelBlocks": "data.blocks",
    "Prior": "core.priors",
    "Process": "core.process",
    "compare": "reporting.comparison",
    "comparison_report": "reporting.comparison_page",
    "load": "core.storage",
    "monte_carlo": "inference.monte_carlo",
    "predictive_checks": "reporting.checks",
    "quantile_autoregression": "inference.autoregression",
    "read_blocks": "data.blocks",
    "read_moments": "data.moments",
    "read_panel": "data.reading",
}

MODULES = ("datasets", "prepare", "components", "consumption", "copula", "infrequent", "matching")

_SERVICES = {"bootstrap": "inference.bootstrap", "write_report": "reporting.fit_page"}


def resolve(name: str) -> Any:
    """Import a registered object, such as ``"Panel"`` or ``"ErrorComponents.rip"``."""
    path = name.split(".")
    module = import_module(f"bayesdyn.{(EXPORTS | _SERVICES)[path[0]]}")
    return reduce(getattr, path, module)
