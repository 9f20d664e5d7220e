"""What a fit must say about a panel's design: nothing in it is ignored in silence."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from bayesdyn.core.caution import Caution, Remedy
from bayesdyn.core.checks import MOST_CELLS, sample_of
from bayesdyn.core.errors import ModelWarning, warn
from bayesdyn.core.estimate import Estimate
from bayesdyn.data.blocks import PanelBlocks
from bayesdyn.data.clusters import Clusters
from bayesdyn.data.errors import DataError
from bayesdyn.data.panel import Panel

FEW_EFFECTIVE_PEOPLE = 50
FEW_DEGREES_OF_FREEDOM = 20
#: An entry of ``details``: the base has made the draws follow the clusters, whatever the family declares.
FOLLOWS_CLUSTERS = "follows_clusters"
CLUSTERS_IGNORED = "clusters_ignored"
_ROUNDING = 1e-6


def require_honoured(panel: Panel, honoured: Collection[str], estimator: str) -> None:
    """Refuse weights that the estimator would ignore."""
    if panel.weighted and "weights" not in honoured:
        raise DataError(
            f"{estimator} cannot use survey weights. Choose another method, or read the panel without weights=."
        )


def zeros_caution(panel: Panel, honoured: Collection[str], remedy: Remedy | None = None) -> list[Caution]:
    """Return the caution, if one is due, that periods without earnings are left out."""
    if not panel.has_zeros or "zeros" in honoured:
        return []
    text = (
        f"{panel.zero_share:.1%} of person-periods have no earnings, and are treated as gaps, so the estimate "
        "describes those who work and leaves out the risk of not working. "
        "MixtureShocks and NonlinearPersistence model it, with nonemployment=True."
    )
    return [Caution(text, "zeros_as_gaps", remedy)]


def remark(estimate: Estimate, panel: Panel, honoured: Collection[str]) -> None:
    """Add the notes and cautions that the design calls for."""
    if panel.weighted:
        effective = f"The {panel.n_people:,} people count as {panel.effective_people:,.0f} of equal weight"
        estimate.notes.append(f"The survey weights {panel.weights!r} are used. {effective}.")
        if np.ptp(panel.row_weights / panel.person_weights[panel.person_index]) > _ROUNDING:
            estimate.notes.append(
                "The weights change by wave. A likelihood gives each person one: her mean, or her first if the changes "
                "follow earnings. That is consistent where they correct for attrition on earlier earnings, and not "
                "where they depend on the same period's."
            )
        if panel.effective_people < min(FEW_EFFECTIVE_PEOPLE, panel.n_people / 2):
            text = f"{effective}, too few for the errors to be reliable. Check the largest weights, or trim them."
            estimate.cautions.append(Caution(text, "few_effective_people"))
    if isinstance(panel.clusters, Clusters):
        _remark_on_clusters(estimate, panel, panel.clusters, honoured)
    can_model_zeros = "nonemployment" in estimate.process.model.specification()
    remedy = {"nonemployment": True, "method": "map"} if can_model_zeros else None
    estimate.cautions += zeros_caution(panel, honoured, remedy)
    if panel.regressions and not panel.owns_first_stage:
        estimate.notes.append("The first stage was run on a larger panel, so a bootstrap holds it fixed.")


def _remark_on_clusters(
    estimate: Estimate, panel: Panel, clusters: Clusters, honoured: Collection[str]
) -> None:
    freedom = clusters.degrees_of_freedom
    note = f"The sample is clustered {clusters}, with {freedom:,} degrees of freedom."
    if lonely := list(panel.clusters_by_stratum.values()).count(1):
        note += f" Strata with a single cluster ({lonely:,}) are joined, which errs towards larger errors."
    estimate.notes.append(note)
    follows = "clusters" in honoured or FOLLOWS_CLUSTERS in estimate.details
    if not follows and (estimate.draws is not None or estimate.se):
        text = (
            f"The errors take people to be independent, although they are clustered {clusters}, and may be far too "
            "small. Use fit.bootstrap(200), which resamples clusters."
        )
        estimate.cautions.append(Caution(text, CLUSTERS_IGNORED))
    if freedom < FEW_DEGREES_OF_FREEDOM:
        coverage = 2 * stdtr(freedom, ndtri(0.975)) - 1
        text = (
            f"The errors rest on only {freedom} more clusters than strata, so a 95% interval covers about "
            f"{coverage:.0%}, or less if the clusters differ in size. Take {stdtrit(freedom, 0.975):.2f} standard "
            "errors on each side."
        )
        estimate.cautions.append(Caution(text, "few_clusters"))


def remark_on_joint_fit(estimates: Collection[Estimate], groups: Collection[Panel]) -> None:
    """Caution if groups that a joint fit takes to be independent samples have clusters in common."""
    if not any(group.cluster for group in groups):
        return
    clusters = pd.concat([group.sampling_units.drop_duplicates() for group in groups])
    if common := len(clusters[clusters.duplicated()].drop_duplicates()):
        text = (
            f"The joint fit takes the groups to be independent, but {common:,} clusters hold people of several. The "
            f"error of a shared parameter may be up to {len(groups) ** 0.5:.1f} times as large. Fit the groups "
            "separately: bd.difference then allows for the clusters."
        )
        for estimate in estimates:
            estimate.cautions.append(Caution(text, "groups_share_clusters"))


def warn_of_lost_clusters(data: object) -> None:
    """Warn that a table of moments, whose variances are by person, cannot carry a survey's design to a fit."""
    if isinstance(data, Panel) and data.clustered:
        warn(
            f"The panel is clustered {data.clusters}, but the variances of this table, and the errors of a fit to "
            "it, are not. Fit the panel itself.",
            ModelWarning,
        )


def sample_of_blocks(blocks: PanelBlocks, estimate: Estimate) -> Panel:
    """Return a register's people if they are few, and else a sample of them, which the estimate then notes."""
    parts: list[Panel] = []
    for position in np.random.default_rng(0).permutation(len(blocks)):
        parts.append(blocks[int(position)])
        if sum(part.wide().y.size for part in parts) > MOST_CELLS:
            break
    frames, zeros = ([getattr(part, rows) for part in parts] for rows in ("frame", "zero_rows"))
    joined = parts[0].derive(pd.concat(frames), zeros=pd.concat(zeros)) if len(parts) > 1 else parts[0]
    sample = sample_of(joined, MOST_CELLS)
    if sample is not joined or len(parts) < len(blocks):
        estimate.notes.append(
            f"The checks, and what is said here of the records, rest on {sample.n_people:,} of the register's people."
        )
    return sample
