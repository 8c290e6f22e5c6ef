import math

import pytest
import torch
from torch.testing import assert_close

from tests.marks import slow
from torchgpd.bo import KrigingModel

pytest.importorskip("ax")


def client_with_kriging(**options):
    from ax.adapter.registry import Generators
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig
    from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

    config = ModelConfig(botorch_model_class=KrigingModel, model_options=options)
    effort = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 32}}
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={"surrogate_spec": SurrogateSpec([config])},
        generator_gen_kwargs={"model_gen_options": effort},
    )
    client = Client(random_seed=0)
    ranges = {"a": (-5.0, 10.0), "b": (100.0, 300.0)}
    client.configure_experiment([RangeParameterConfig(n, r, "float") for n, r in ranges.items()])
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("kriging", [spec])]))
    return client


def measure(a, b):
    return {
        "loss": 7 + (a - 2) ** 2 / 10 + (b - 180) ** 2 / 2000,
        "size": math.sin(a / 5) + b / 200,
    }


@pytest.mark.parametrize(("error", "constrained"), [(None, False), slow(None, True), (0.01, True)])
def test_a_short_loop_finds_the_minimum(error, constrained):
    from ax.adapter.cross_validation import cross_validate

    client = client_with_kriging(method="ml")
    client.configure_optimization("-loss", ["size <= 1.6"] if constrained else None)

    def complete(index, point):
        values = {k: v for k, v in measure(**point).items() if constrained or k == "loss"}
        client.complete_trial(index, {k: (v, error) if error else v for k, v in values.items()})

    for u, v in torch.quasirandom.SobolEngine(2, True, 0).draw(12).tolist():
        point = {"a": 15 * u - 5, "b": 100 + 200 * v}
        complete(client.attach_trial(point), point)
    for _ in range(2):
        ((index, point),) = client.get_next_trials(1).items()
        complete(index, point)
    assert measure(**client.get_best_parameterization()[0])["loss"] < 7.05
    predicted = client.predict([{"a": 3.0, "b": 200.0}])[0]
    assert all(predicted[k][0] == pytest.approx(measure(3, 200)[k], abs=0.1) for k in predicted)

    adapter = client._generation_strategy.adapter
    model = adapter.generator.surrogate.model
    for member in model.models if constrained else [model]:
        assert isinstance(member, KrigingModel) and hasattr(member, "input_transform")
        assert (member.kriging.data.y_var is None) == (error is None)
    folds = cross_validate(adapter)
    observed = [fold.observed.data.means_dict["loss"] for fold in folds]
    assert_close([fold.predicted.means_dict["loss"] for fold in folds], observed, rtol=0.15, atol=0)
