"""The plan of `estimate_model`: one hierarchical model for data that are taken at face value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dembase import Counts, DemographicArray, DemographicError, Values
from dembase.checks import check_array
from dembase.operations.compatible import repeated_to, summed_to
from demest.plan.hierarchy import HierarchyPlan, plan_hierarchy
from demest.plan.plan import Path, Variable
from demest.plan.propriety import check_proper
from demest.plan.tied import TiedPlan, plan_ties
from demest.sampler.chain import Chain
from demest.spec import Model, Normal


@dataclass(frozen=True)
class ModelPlan:
    """A `demest.plan.plan.Plan`. `exposure` and `weights` are in the layout of y."""

    model: Model
    y: DemographicArray
    exposure: Counts | None
    weights: Values | None
    hierarchy: HierarchyPlan
    tied: TiedPlan | None = None

    @property
    def hierarchies(self) -> dict[Path, HierarchyPlan]:
        """Each hierarchical model, by the start of its paths."""
        return {self.hierarchy.prefix: self.hierarchy}

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What each draw stores."""
        return (self.tied or self.hierarchy).variables

    @property
    def bytes_per_chain(self) -> int:
        """Roughly the working memory of one chain."""
        return (self.tied or self.hierarchy).bytes_per_chain

    def chain(self, seed: np.random.SeedSequence) -> Chain:
        """A new chain with a bit generator of its own."""
        return self.tied.chain(seed) if self.tied else Chain(*self.hierarchy.build(), seed)


def plan_model(
    model: Model, y: DemographicArray, exposure: Counts | None = None, weights: DemographicArray | None = None
) -> ModelPlan:
    """Check a model against its data, and lay both out for the sampler."""
    _check_arguments(model, y, exposure, weights)
    size = None
    if exposure is not None:
        size = summed_to(exposure, y.dimensions, names=("exposure", "y"))
        exposure = Counts._build(size, y.dimensions)
    if weights is not None:
        arrange = summed_to if isinstance(weights, Counts) else repeated_to
        size = np.broadcast_to(arrange(weights, y.dimensions, names=("weights", "y")), y.shape)
    hierarchy = plan_hierarchy(model, y, size)
    check_proper(hierarchy)
    own_weights = None if weights is None or size is None else Values._build(size, y.dimensions)
    return ModelPlan(model, y, exposure, own_weights, hierarchy, plan_ties(hierarchy, y, size))


def _check_arguments(model: object, y: DemographicArray, exposure: object, weights: object) -> None:
    if not isinstance(model, Model):
        raise DemographicError(
            f"`model` must be a Model, not {type(model).__name__}.", 'Write Model("y ~ Poisson(mean ~ age + sex)").'
        )
    for name, array in {"y": y, "exposure": exposure, "weights": weights}.items():
        if array is None and name != "y":
            continue
        check_array(name, array)
        assert isinstance(array, DemographicArray)
        if summary := array._find("iteration") or array._find("quantile"):
            raise DemographicError(
                f"`{name}` has the dimension `{summary.name}`, but a model needs one value for each cell.",
                "Pick one with subarray(), or average draws with collapse_iterations().",
            )
    kind, is_normal = type(model.likelihood).__name__, isinstance(model.likelihood, Normal)
    if not is_normal and not isinstance(y, Counts):
        raise DemographicError(
            f"`y` must be Counts for a `{kind}` likelihood, and it is Values.",
            "Pass the events as `y` and the population at risk as `exposure`, or use a Normal likelihood.",
        )
    if exposure is not None and (is_normal or not isinstance(exposure, Counts)):
        raise DemographicError(
            "`Normal` does not use exposure." if is_normal else "`exposure` must be Counts, and it is Values.",
            "Pass it as `weights` if it says how precise each cell is." if is_normal else "Read it with Counts.",
        )
    if weights is not None and not is_normal:
        raise DemographicError(f"`weights` are for a Normal likelihood, not `{kind}`.", "Did you mean `exposure`?")
    if model.series is not None:
        raise DemographicError("`series` is for the data models of an account.", "Leave it out.")
