"""The model of one output: its scales, its noise, and a blend of members."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchgpd.analysis import Scores
from torchgpd.data.repeats import first_copies
from torchgpd.gp import Contents, Mixture, Observations, Prediction
from torchgpd.models.ensemble import noise_search
from torchgpd.models.ensemble.blend import Blend
from torchgpd.models.ensemble.corrected_member import FIDELITY_FORMAT, CorrectedModel
from torchgpd.models.ensemble.member import Member, TrainingSet, at_both, run_tensors, stored_runs
from torchgpd.models.ensemble.members import CORRECTED, LOG_MEMBERS, MEMBERS, suitable
from torchgpd.models.ensemble.noise_profile import NoiseProfile
from torchgpd.models.ensemble.processes import DEFAULT_NU
from torchgpd.models.ensemble.race import (
    SPARSE,
    HeldOutPredictions,
    fit_members,
    leaves_only_noise,
    race,
    stacked_moments,
)
from torchgpd.models.ensemble.scale_search import choose_scales
from torchgpd.models.ensemble.scales import LINEAR, OUTPUT, LogOutput, Scales
from torchgpd.models.ensemble.sparse_member import SparseProcess
from torchgpd.runtime import warn
from torchgpd.storage.file import prefixed, tensors_under

_FINAL_STARTS = 4  # Of the search for the hyperparameters that are kept.
SCALES_FORMAT = 5  # The first that holds scales and noise profiles.


@dataclass
class Ensemble:
    """The model of one output. ``data`` is in the user's units, and all else in scaled ones.

    Attributes:
        members: Those that were tried and have any weight.
        noise: What the members leave out of a new run's variances, if anything.
        nu: The smoothness that the fit chose, which a costlier level starts from.
        level: The fidelity of its runs, if they have one.
        levels: For the highest, all that were given, from the cheapest up.
    """

    data: Observations
    held_out: HeldOutPredictions
    blend: Blend
    members: dict[str, Member]
    scales: Scales
    noise: NoiseProfile | None
    nu: float = DEFAULT_NU
    level: str = ""
    levels: tuple[str, ...] = ()

    @classmethod
    def fit(
        cls,
        data: Observations,
        names: Collection[str] | None,
        fixed_scales: Mapping[int, str],
        folds: int,
        bar: tqdm,
        cheaper: "Ensemble | None" = None,
    ) -> "Ensemble":
        """Of the named members, or with None of those that suit the runs.

        ``bar`` counts the members that are fitted; its total grows as they become known. The
        model of ``cheaper`` runs lends its scales, and one more member.
        """
        data = _without_repeats(data)
        left_out = LOG_MEMBERS if OUTPUT in fixed_scales else ()
        if names is not None and set(names) & set(LOG_MEMBERS):  # They take the logarithm.
            fixed_scales = {OUTPUT: LINEAR, **fixed_scales}
        if cheaper is None:
            scales, nu = choose_scales(data, fixed_scales)
        else:
            scales, nu = _lent_scales(cheaper, data), cheaper.nu
        whole = TrainingSet(scales.runs(data), _FINAL_STARTS, nu=nu, cheaper=cheaper)
        whole, noise = _with_noise(whole, names)

        tried = suitable(whole.data, names, left_out)
        held_out = race(whole, tried, names is not None, folds, bar)
        blend = _blend_of(whole, held_out)
        if scales.output is not None:
            errors = blend.weights @ held_out.means[..., 0] - whole.data.y[held_out.rows]
            error = float(errors.square().mean().sqrt())
            scales = replace(scales, output=scales.output.trusted(error))

        chosen = [name for name, weight in zip(held_out.names, blend.weights) if weight]
        bar.total += len(chosen)
        return cls(data, held_out, blend, fit_members(whole, chosen, bar), scales, noise, nu)

    @property
    def corrected(self) -> CorrectedModel:
        """The member that builds on ``cheaper``."""
        return cast(CorrectedModel, self.members[CORRECTED])

    @property
    def cheaper(self) -> "Ensemble | None":
        """The model of a lower fidelity that it builds on, if any."""
        return cast(Ensemble, self.corrected.cheaper) if CORRECTED in self.members else None

    @property
    def chain(self) -> list["Ensemble"]:
        """Itself, and each model below it."""
        return [self] if self.cheaper is None else [self, *self.cheaper.chain]

    @property
    def with_cheaper_points(self) -> Observations:
        """Its runs, and then the cheaper ones as points at which nothing was observed."""
        data = self.data
        for each in self.chain[1:]:
            data = data.extended(_points_of(each.data))
        return data

    @property
    def weights(self) -> dict[str, float]:
        """Of each member that was tried."""
        return dict(zip(self.held_out.names, self.blend.weights.tolist()))

    @property
    def first_format(self) -> int:
        """Of the model files that can hold it."""
        formats = [member.first_format for member in self.members.values()]
        if self.noise is not None or not self.scales.is_linear:
            formats.append(SCALES_FORMAT)
        if self.level or not self.data.has_any_value:
            formats.append(FIDELITY_FORMAT)
        return max(formats)

    @property
    def leaves_only_noise(self) -> bool:
        """Whether the held-out errors are, as far as the fit could tell, the runs' own noise."""
        sparse = self.members.get(SPARSE)
        return isinstance(sparse, SparseProcess) and sparse.leaves_only_noise

    @property
    def is_slow(self) -> bool:
        """Whether predictions cost so much that reports should ask for fewer."""
        return any(member.is_slow for member in self.members.values())

    @property
    def has_learnt_noise(self) -> bool:
        """Whether the residuals showed that the values' noise varies."""
        return self.noise is not None and not self.data.has_known_noise

    def moments(self, x: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        """``(m, 1)`` or ``(m, 1 + d)`` means and variances."""
        if not len(x):
            empty = x.new_zeros(0, 1 + x.shape[1] if gradient else 1)
            return empty, empty
        return self._unscaled(x, *self.scaled_moments(self.scales.points(x), gradient, noise))

    def scaled_moments(self, points: Tensor, gradient: bool, noise: bool) -> tuple[Tensor, Tensor]:
        """The same at scaled points, in scaled units."""
        means, variances = stacked_moments(self.members.values(), points, gradient, noise)
        if noise and self.noise is not None:
            variances = variances + self.noise(points, variances.shape[-1])
        return self.blend.moments(means, variances)

    def _unscaled(self, x: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self.scales.means(x, mean), self.scales.variances(x, mean, variance)

    def means(self, x: Tensor, gradient: bool) -> Tensor:
        """The means alone, which may cost far less."""
        if not len(x):
            return self.moments(x, gradient, noise=False)[0]
        return self.scales.means(x, self.scaled_means(self.scales.points(x), gradient))

    def scaled_means(self, points: Tensor, gradient: bool) -> Tensor:
        """The same at scaled points, in scaled units."""
        each = [member.means(points, gradient) for member in self.members.values()]
        return self.blend.means(each)

    def scaled_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """Of the scaled values without noise, between two batches of scaled points."""
        members = self.members.values()

        def by_member(points: Tensor) -> Tensor:
            return torch.cat([member.means(points, gradient=False) for member in members], 1)

        covariances = torch.stack([member.covariance(first, second) for member in members], -1)
        return self.blend.covariance(covariances, *at_both(by_member, first, second))

    def mixture(self, mean: Tensor, variance: Tensor) -> Mixture:
        """The predictive distributions, from :meth:`moments`."""
        return self.scales.mixture(self.blend.mixture(mean, variance))

    def conditioned(self, new: Observations) -> "Ensemble":
        """With more runs. The scales, the hyperparameters and the blend stay as they are."""
        old = self.data if new.y_var is None else self._with_learnt_error_bars()
        data = _without_repeats(old.extended(new), kept=len(self.data.x))
        added = torch.arange(len(self.data.x), len(data.x), device=data.x.device)
        if not len(added):
            return self
        self.scales.require_sign(new.y)
        if new.has_lone_partials and self.scales.output is not None:
            warn(
                "The model takes the output's logarithm, so a partial without its value is unused."
            )
        scales = self.scales.covering(self.data, new)
        runs = with_profile(scales.runs(data), self.noise)
        members = {
            name: member.conditioned(runs, runs.subset(added))
            for name, member in self.members.items()
        }
        return replace(self, data=data, members=members, scales=scales)

    def _with_learnt_error_bars(self) -> Observations:
        """Its runs, with the variances of any noise profile that it learnt."""
        if self.noise is None or not self.has_learnt_noise:
            return self.data
        runs = self.scales.runs(self.data)
        variances = self.scales.variances(self.data.x, runs.table[:, :1], self.noise(runs.x, 1))
        return replace(self.data, y_var=variances.nan_to_num())

    def on(self, cheaper: "Ensemble") -> "Ensemble":
        """With another model of the cheaper runs, on the same scales."""
        scales = self.scales.covering(self.data, _points_of(cheaper.data))
        runs = with_profile(scales.runs(self.data), self.noise)
        members = self.members | {CORRECTED: self.corrected.on(cheaper, runs)}
        return replace(self, members=members, scales=scales)

    def validation(self) -> Scores:
        """The blend's scores on the held-out runs. Its weights were taken from them."""
        held_out = self.held_out
        runs = self.data.subset(held_out.rows)
        used = self.blend.used
        scaled = self.blend.moments(held_out.means[used], held_out.variances[used])
        mixture = self.mixture(*self._unscaled(runs.x, *scaled))
        prediction = Prediction.of(mixture, runs.x.shape[1], scaled[0].shape[1] > 1)
        return Scores("cross-validated", runs, prediction)

    def contents(self) -> Contents:
        """Its part of the model file, without the points, which the outputs mostly share."""
        held_out = {name: getattr(self.held_out, name) for name in ("rows", "means", "variances")}
        tensors = run_tensors(self.data)
        blend = self.blend.contents()
        tensors |= prefixed("blend", blend.tensors)
        tensors |= prefixed("trial", held_out)
        members = {}
        for name, member in self.members.items():
            contents = member.contents()
            members[name] = contents.description
            tensors |= prefixed(name, contents.tensors)
        description = {"tried": self.held_out.names, "members": members, "blend": blend.description}
        if not self.scales.is_linear:
            scales = self.scales.contents()
            description["scales"] = scales.description
            tensors |= prefixed("scales", scales.tensors)
        if self.noise is not None:
            tensors |= prefixed("noise", self.noise.tensors)
        if self.level:
            description |= {"level": self.level, "levels": self.levels}
        if self.cheaper is not None:
            description["cheaper"], below = self.cheaper.contents()
            tensors |= prefixed("cheaper", below | {"x": self.cheaper.data.x})
        return Contents(description, tensors)

    @classmethod
    def restore(cls, contents: Contents, x: Tensor) -> "Ensemble":
        """The reverse of :meth:`contents`, given the points."""
        description, tensors = contents
        known = [*MEMBERS, CORRECTED]
        if unknown := [name for name in description["members"] if name not in known]:
            raise ValueError(f"The file holds the member {unknown[0]!r}, which this release lacks.")
        data = stored_runs(x, tensors)
        scales = Scales.restore(description.get("scales", {}), tensors_under("scales", tensors))
        profile = tensors_under("noise", tensors)
        noise = NoiseProfile(**profile) if profile else None
        runs = with_profile(scales.runs(data), noise)
        held_out = HeldOutPredictions(description["tried"], **tensors_under("trial", tensors))
        members: dict[str, Member] = {}
        for name, stored in description["members"].items():
            own = Contents(stored, tensors_under(name, tensors))
            if name == CORRECTED:
                below = tensors_under("cheaper", tensors)
                cheaper = cls.restore(Contents(description["cheaper"], below), below["x"])
                members[name] = CorrectedModel.restore(own, runs, cheaper)
            else:
                members[name] = MEMBERS[name].restore(own, runs)
        blend = Blend(**(description["blend"] | tensors_under("blend", tensors)))
        level = description.get("level", "")
        levels = tuple(description.get("levels", ()))
        return cls(data, held_out, blend, members, scales, noise, level=level, levels=levels)


def _points_of(runs: Observations) -> Observations:
    return Observations(runs.x, torch.full_like(runs.table, torch.nan))


def _blend_of(whole: TrainingSet, held_out: HeldOutPredictions) -> Blend:
    runs = whole.data
    width = held_out.means.shape[-1]
    predictions = held_out.means, held_out.variances, runs.table[held_out.rows, :width]
    if not runs.has_any_value:
        return Blend.of_partials(*predictions, runs.spans)
    favourite = held_out.names.index(SPARSE) if leaves_only_noise(whole, held_out.names) else None
    error_bars = None if runs.y_var is None else runs.y_var[held_out.rows, 0]
    blend = Blend.fit(*predictions, favourite, error_bars)
    return blend if whole.cheaper is None else blend.cautious(len(held_out.rows))


@torch.no_grad()
def _lent_scales(cheaper: Ensemble, data: Observations) -> Scales:
    """The cheaper model's. Few costly runs do not show how high the output goes, but it does."""
    scales = cheaper.scales
    if scales.output is None:
        return scales
    output = LogOutput.of(data.y)
    cheap = cheaper.scaled_means(scales.points(data.x), gradient=False)[:, 0]
    shift = float((output.log(data.y)[0] - cheap).nanmean())
    return replace(scales, output=replace(output, top=max(output.top, scales.output.top + shift)))


def _without_repeats(data: Observations, kept: int = 0) -> Observations:
    """A run that is listed twice would pass for proof that there is no noise.

    The first ``kept`` runs stay in any case.
    """
    originals = sorted({*range(kept), *first_copies(data.x, data.table).tolist()})
    if len(originals) == len(data.x):
        return data
    return data.subset(torch.tensor(originals, device=data.x.device))


def with_profile(runs: Observations, noise: NoiseProfile | None) -> Observations:
    """The scaled runs as the members see them: a profile that was learnt gives them error bars."""
    if noise is None or runs.has_known_noise:
        return runs
    return replace(runs, y_var=noise(runs.x, 1))


def _with_noise(
    whole: TrainingSet, names: Collection[str] | None
) -> tuple[TrainingSet, NoiseProfile | None]:
    """The set to train on, and the profile of its error bars, whether given or learnt."""
    runs = whole.data
    if runs.has_known_noise:
        return whole, NoiseProfile.of_error_bars(runs)
    tried = suitable(runs, names)
    sparse = None
    noise = None
    if not whole.is_large and "two_scales" not in tried:
        noise = noise_search.from_few_runs(whole)
    elif leaves_only_noise(whole, tried):
        sparse = whole.member(SparseProcess)
        noise = noise_search.from_many_runs(runs, sparse)
    if noise is None:
        return whole, None
    with_bars = replace(whole, data=with_profile(runs, noise))
    if sparse is not None:
        with_bars.adopt(sparse.with_error_bars(with_bars.data))
    return with_bars, noise
