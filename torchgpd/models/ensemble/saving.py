"""A surrogate's outputs in the model file."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchgpd.data.schema import Schema
from torchgpd.gp import Contents, Observations
from torchgpd.models.ensemble.blend import Blend
from torchgpd.models.ensemble.ensemble import Ensemble, Trial
from torchgpd.models.ensemble.expert import Settings
from torchgpd.models.ensemble.local import LocalExperts
from torchgpd.models.ensemble.members import Corrected, Global, Member, on_axes
from torchgpd.models.ensemble.network import Network

Tensors = dict[str, Tensor]


def contents(schema: Schema, ensembles: list[Ensemble]) -> Contents:
    """The part of a surrogate's file that describes its columns and its outputs."""
    x = ensembles[0].data.x
    tensors = {"X": x}
    outputs = {}
    for place, (target, ensemble) in enumerate(zip(schema.targets, ensembles)):
        outputs[target], own = _flatten(ensemble)
        if not torch.equal(ensemble.data.x, x):
            own["x"] = ensemble.data.x
        tensors |= _within(str(place), own)
    description = {
        "format": 3,
        "model": "Surrogate",
        "encoding": {"names": schema.names, "levels": schema.levels, "units": schema.time_units},
        "units": schema.units,
        "outputs": outputs,
    }
    return Contents(description, tensors)


@torch.inference_mode(False)
def restore(
    description: dict[str, Any], tensors: Tensors, device: torch.device | str
) -> tuple[Schema, list[Ensemble]]:
    """The reverse of :func:`contents`."""
    tensors = {name: tensor.to(device, copy=True) for name, tensor in tensors.items()}
    encoding, outputs = description["encoding"], description["outputs"]
    units = description.get("units", {})
    schema = Schema(encoding["names"], encoding["levels"], encoding["units"], list(outputs), units)
    ensembles = [
        _rebuild(own, _section(str(place), tensors), tensors["X"])
        for place, own in enumerate(outputs.values())
    ]
    return schema, ensembles


def _within(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def _section(prefix: str, tensors: Tensors) -> Tensors:
    start = f"{prefix}."
    return {n.removeprefix(start): t for n, t in tensors.items() if n.startswith(start)}


def _flatten(ensemble: Ensemble) -> tuple[dict[str, Any], Tensors]:
    """All but the points, which the outputs mostly share."""
    trial = ensemble.trial
    tensors = {"table": ensemble.data.table} | _within("blend", vars(ensemble.blend))
    tensors |= _within("trial", {k: getattr(trial, k) for k in ("rows", "means", "variances")})
    members = {}
    for name, member in ensemble.members.items():
        if isinstance(member, LocalExperts):
            members[name] = asdict(member.settings)
            tensors |= _within(name, {"slopes": member.slopes, "metric": member.metric})
        elif isinstance(member, Corrected):
            network, experts = member.network, member.experts
            members[name] = asdict(experts.settings)
            own = {"centre": network.centre, "scales": network.scales, "metric": experts.metric}
            layers = {str(depth): layer for depth, layer in enumerate(network.layers)}
            tensors |= _within(name, own | _within("layers", layers))
        elif isinstance(member, Global):
            data, state = member.model.data, member.model.likelihood.state_dict()
            members[name] = {}
            tensors |= _within(name, {"x": data.x, "table": data.table, "growth": member.growth})
            tensors |= _within(f"{name}.state", state)
    return {"tried": trial.names, "members": members}, tensors


def _rebuild(description: dict[str, Any], tensors: Tensors, x: Tensor) -> Ensemble:
    data = _runs(tensors.get("x", x), tensors["table"])
    trial = Trial(description["tried"], **_section("trial", tensors))
    members = dict[str, Member]()
    for name, settings in description["members"].items():
        own = _section(name, tensors)
        if name == "local":
            members[name] = LocalExperts(data, own["slopes"], own["metric"], Settings(**settings))
        elif name == "network":
            layers = [own[f"layers.{depth}"] for depth in range(len(_section("layers", own)))]
            network = Network(own["centre"], own["scales"], layers)
            members[name] = Corrected.of(network, data, own["metric"], Settings(**settings))
        else:
            state = _section("state", own)
            model = on_axes(_runs(own["x"], own["table"]), state.get("kernel.feature_map.matrix"))
            model.solved.start_from(state)
            members[name] = Global(model, own["growth"], logarithmic=name == "log")
    return Ensemble(data, trial, Blend(**_section("blend", tensors)), members)


def _runs(x: Tensor, table: Tensor) -> Observations:
    return Observations(x, table, has_dy=not torch.isnan(table[:, 1:]).all())
