"""All that a family of models needs, whether it is ours or yours. The manual has a worked example.

The names that need PyMC are loaded when they are first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from bayesdyn.core.checks import Check
from bayesdyn.core.description import Description, Meaning
from bayesdyn.core.estimate import Estimate
from bayesdyn.core.fit import Fit
from bayesdyn.core.model import Model, announce, given
from bayesdyn.core.priors import Prior
from bayesdyn.core.process import LifeCycle, Process, as_panel
from bayesdyn.core.run import Run
from bayesdyn.core.space import Outline, SearchSpace
from bayesdyn.inference.bayesian import BayesianModel
from bayesdyn.inference.predictive import for_loo_checks
from bayesdyn.inference.problem import Problem, Search
from bayesdyn.inference.workers import run_tasks
from bayesdyn.moments.arrays import PanelArrays
from bayesdyn.moments.base import Statistic
from bayesdyn.moments.dynamics import OwnVolatility
from bayesdyn.moments.variances import GrowthVariance, LevelVariance
from bayesdyn.registry import register

_LAZY = {
    "KernelOp": "inference.kernel_op",
    "PersonLoglik": "inference.person_op",
    "Scope": "inference.scope",
    "band": "core.plotting",
    "draw_band": "core.plotting",
    "panels": "core.plotting",
}

if TYPE_CHECKING:
    from bayesdyn.core.plotting import band, draw_band, panels
    from bayesdyn.inference.kernel_op import KernelOp
    from bayesdyn.inference.person_op import PersonLoglik
    from bayesdyn.inference.scope import Scope
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'bayesdyn.extend' has no attribute {name!r}")
        return getattr(import_module(f"bayesdyn.{_LAZY[name]}"), name)


__all__ = [
    "BayesianModel",
    "Check",
    "Description",
    "Estimate",
    "Fit",
    "GrowthVariance",
    "KernelOp",
    "LevelVariance",
    "LifeCycle",
    "Meaning",
    "Model",
    "Outline",
    "OwnVolatility",
    "PanelArrays",
    "PersonLoglik",
    "Prior",
    "Problem",
    "Process",
    "Run",
    "Scope",
    "Search",
    "SearchSpace",
    "Statistic",
    "announce",
    "as_panel",
    "band",
    "draw_band",
    "for_loo_checks",
    "given",
    "panels",
    "register",
    "run_tasks",
]
