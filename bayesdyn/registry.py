"""Names of the model families and of the services that ``core`` calls, resolved on first use.

Holding them as text keeps ``import bayesdyn`` and ``--help`` free of PyMC, lets the lower layers stay
ignorant of the upper ones, and gives ``load`` a closed list of what a saved file may ask for.
"""

from functools import reduce
from importlib import import_module
from typing import Any

VERSION = "0.2.0"

MODEL_CLASSES = {
    "NonlinearPersistence": "nonlinear.model",
    "ErrorComponents": "components.model",
    "PooledComponents": "components.pooled_model",
    "MixtureShocks": "mixture.model",
    "JumpDrift": "jumps.model",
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
    "gmmcovearn": "ErrorComponents.gmmcovearn",
    "mixture": "MixtureShocks",
    "jumpdrift": "JumpDrift",
    "infrequent": "InfrequentShocks",
    "copula": "RankCopula",
    "matching": "LatentMatching",
    "consumption": "Consumption",
    "insurance": "PartialInsurance",
}

EXPORTS = {
    **MODEL_CLASSES,
    "Caution": "core.caution",
    "ConvergenceWarning": "core.errors",
    "DataError": "data.errors",
    "DataWarning": "data.errors",
    "Fit": "core.fit",
    "FormatError": "core.errors",
    "MarkovChain": "core.chains.markov",
    "Model": "core.model",
    "ModelWarning": "core.errors",
    "Moments": "data.moments",
    "Panel": "data.panel",
    "PanelBlocks": "data.blocks",
    "Prior": "core.priors",
    "Process": "core.process",
    "compare": "reporting.comparison",
    "comparison_report": "reporting.comparison_page",
    "difference": "reporting.difference",
    "facts": "reporting.facts.result",
    "load": "core.storage.saved_fit",
    "monte_carlo": "inference.monte_carlo",
    "predictive_checks": "reporting.checks",
    "published": "catalogue.processes",
    "quantile_autoregression": "inference.autoregression",
    "read_blocks": "data.blocks",
    "read_moments": "data.moments",
    "read_panel": "data.readers.reading",
    "register": "registry",
    "table": "reporting.journal_table",
}

MODULES = ("datasets", "prepare", "extend", "components", "consumption", "copula", "infrequent", "matching")

_SERVICES = {
    "bootstrap": "inference.bootstrap",
    "discretize": "core.chains.discretize",
    "fan_chart": "reporting.fan_chart",
    "growth_table": "moments.growth",
    "plot_targets": "reporting.target_plot",
    "run_tasks": "inference.workers",
    "save": "core.storage.saved_fit",
    "simulated_moments": "inference.smm.estimator",
    "to_arviz": "inference.predictive",
    "write_report": "reporting.fit_page",
}

_registered: dict[str, type] = {}


def register[M: type](model: M) -> M:
    """Let ``bayesdyn.load`` open the fits of a model that you wrote. It can be used as a decorator.

    A file names its model, and never causes an import: register the class before you load.
    """
    if not (isinstance(model, type) and issubclass(model, resolve("Model"))):
        raise TypeError(f"register takes a subclass of bayesdyn.Model, not {model!r}.")
    if model.__name__ in MODEL_CLASSES and model is not resolve(model.__name__):
        raise ValueError(f"{model.__name__} is one of bayesdyn's own models. Give yours another name.")
    _registered[model.__name__] = model
    return model


def model_names() -> list[str]:
    """Return the names of our models, and of those that were registered."""
    return list(dict.fromkeys([*MODEL_CLASSES, *_registered]))


def model_class(name: str) -> type:
    """Return the model that a saved fit names."""
    if name not in model_names():
        raise ValueError(
            f"it holds the model {name!r}, which this release does not have. If it is your own, call "
            "bayesdyn.register on its class first."
        )
    return _registered.get(name) or resolve(name)


def resolve(name: str) -> Any:
    """Import a registered object, such as ``"Panel"`` or ``"ErrorComponents.rip"``."""
    path = name.split(".")
    module = import_module(f"bayesdyn.{(EXPORTS | _SERVICES)[path[0]]}")
    return reduce(getattr, path, module)
