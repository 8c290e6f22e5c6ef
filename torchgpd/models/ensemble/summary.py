"""What a fit chose for one output, in words."""

from torchgpd.models.ensemble.members import kind_of
from torchgpd.models.ensemble.scales import ASINH, LOG

_SCALES_IN_WORDS = {
    LOG: "Modelled by their logarithms",
    ASINH: "Spread out where the runs crowd, by an asinh",
}


def choices_in_words(
    scales: dict[str, str], has_learnt_noise: bool, weights: dict[str, float]
) -> list[str]:
    lines = []
    for scale, words in _SCALES_IN_WORDS.items():
        if names := [name for name in scales if scales[name] == scale]:
            lines.append(f"{words}: {', '.join(names)}.")
    if has_learnt_noise:
        lines.append("The noise varies over the inputs, and the error bars follow it.")
    lines.append("The model is made of:")
    for name in sorted(weights, key=weights.__getitem__, reverse=True):
        if weights[name]:
            lines.append(f"  {weights[name]:4.0%}  {kind_of(name).description}")
    return lines
