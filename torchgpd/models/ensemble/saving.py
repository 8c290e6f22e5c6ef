"""A surrogate's outputs in the model file."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchgpd.gp import Observations
from torchgpd.gp.encoding import Encoding
from torchgpd.models.ensemble.blend import Blend
from torchgpd.models.ensemble.ensemble import Ensemble, Trial
from torchgpd.models.ensemble.expert import Settings
from torchgpd.models.ensemble.local import LocalExperts
from torchgpd.models.ensemble.members import Corrected, Global, Member, on_axes
from torchgpd.models.ensemble.network import Network
from torchgpd.models.ensemble.output import Output
from torchgpd.storage.file import PathLike, encode_file, read_file

Tensors = dict[str, Tensor]


def encode(outputs: list[Output], **entries: Any) -> bytes:
    """The file. ``entries`` go into its description as they are."""
    tensors, described = {"X": outputs[0].ensemble.data.x}, {}
    for place, output in enumerate(outputs):
        described[output.name], own = _flatten(output.ensemble)
        if not torch.equal(output.ensemble.data.x, tensors["X"]):
            own["x"] = output.ensemble.data.x
        tensors |= _within(str(place), own)
    description = {"format": 3, "model": "Surrogate", "encoding": asdict(outputs[0].encoding)}
    return encode_file(description | {"outputs": described} | entries, tensors)


@torch.inference_mode(False)
def read(path: PathLike, device: torch.device | str) -> tuple[dict[str, Any], list[Output]]:
    description, tensors = read_file(path, model="Surrogate")
    tensors = {name: tensor.to(device) for name, tensor in tensors.items()}
    encoding, outputs = Encoding(**description["encoding"]), []
    for place, (name, own) in enumerate(description["outputs"].items()):
        ensemble = _rebuild(own, _section(str(place), tensors), tensors["X"])
        outputs.append(Output(name, encoding, ensemble))
    return description, outputs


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
