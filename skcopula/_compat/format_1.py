"""Turn the state of an estimator of release 0.1.0 into today's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._copulas.dependence import Dependence
from .._data.outcomes import Outcomes, numbered
from .._data.wide_format.covariates import by_record, shared_names
from .._inference.fit.result import Counts
from .._margins.collection import Margins
from .._storage.registry import build
from .._storage.state import rewrite
from .paths import Released

# The tags of today's result and fit specification, by 0.1.0's fit and model.
_FITS = {
    ("Fit", "JointModel"): ("Result", "Recipe"),
    ("Fit", "ShockModel"): ("ShockResult", "ShockRecipe"),
    ("MomentsFit", "ShockModel"): ("MomentsResult", "ShockRecipe"),
    ("CommonShockFit", "ShockModel"): ("CommonShockResult", "CommonShockRecipe"),
}


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """Rebuild the inner objects. Most have kept their names and their fields."""
    fit = state.get("_fit")
    # Margins had no names, and a dependence did not know whether it was estimated.
    pairs = getattr(fit, "pairs", state.get("_training"))
    estimated = getattr(fit, "theta_estimated", False)

    def convert(item: Any, visit: Callable[[Any], Any]) -> Any:
        if not isinstance(item, Released):
            return item
        name = type(item).__name__
        old = item._asdict() if isinstance(item, tuple) else vars(item)  # type: ignore[attr-defined]
        fields = {key: visit(value) for key, value in old.items()}
        if name == "Pairs":
            return _outcomes(fields)
        if name == "MarginSet":
            return _margins(fields, pairs)
        if name in ("JointModel", "ShockModel"):
            return _model(name, fields, estimated)
        if name.endswith("Fit"):
            return _result(*_FITS[name, type(old["model"]).__name__], fields)
        if name == "FittedBaseline":
            one = replace(fields["margins"], names=("baseline",), shared=True)
            fields["margins"] = one
        return build(name, fields)

    new = dict(rewrite(state, convert))
    if "_fit" in new and "_model" in new:
        new["_result"] = new.pop("_fit")
    if "_choices" in new:
        new["_cache"] = {}
        # The NTR model kept these times even where no margins step came before it.
        if not new["_follows_margins_step"]:
            new["_training_clock"] = None
    return new


def _outcomes(pairs: dict[str, Any]) -> Outcomes:
    blocks = pairs["covariates"]
    return Outcomes.from_rows(
        pairs["time"].T,
        pairs["event"].T,
        pairs["names"],
        weight=pairs["weight"],
        covariates=by_record(blocks) if blocks else None,
        covariate_names=pairs["covariate_names"] or (),
    )


def _margins(fields: dict[str, Any], pairs: Any) -> Margins:
    margins, n_members = fields["margins"], fields["n_members"]
    shared = len(margins) < n_members
    covariate_names = getattr(pairs, "covariate_names", None) or ()
    if shared and covariate_names:
        covariate_names = (shared_names(covariate_names),)
    names = numbered(n_members) if pairs is None else pairs.names
    return Margins(margins, names, shared, covariate_names, fields["spec"])


def _model(name: str, fields: dict[str, Any], estimated: bool) -> Any:
    copula, theta = fields.pop("family"), float(fields.pop("theta"))
    fixed = frozenset(() if estimated else copula.links)
    dependence = Dependence(copula, (theta,) if copula.links else (), fixed)
    return build(name, {"dependence": dependence, **fields})


def _result(name: str, specification_name: str, fields: dict[str, Any]) -> Any:
    outcomes, method = fields.pop("pairs"), fields.pop("method")
    outcomes = outcomes.keep(outcomes.informative)
    start, margins = fields["model"].dependence, fields["model"].margins
    if fields.pop("theta_estimated"):
        start = Dependence.given(type(start.copula)(), {}, outcomes.max_size)
    specification = {
        "start": start,
        "margins": fields.get("law", getattr(margins, "spec", "weibull")),
        "shared": getattr(margins, "shared", False),
        "method": method,
        # A new fit to few clusters takes the jackknife, which 0.1.0 lacked.
        "errors": "hessian" if method == "mle" else "sandwich",
    }
    fields |= {"data": outcomes, "counts": Counts.of(outcomes)}
    return build(name, {"recipe": build(specification_name, specification), **fields})
