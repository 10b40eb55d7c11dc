"""What each kind of warning means, and what to do about it. A stored warning holds only the facts."""

from typing import NamedTuple


class Meaning(NamedTuple):
    gist: str  # one short sentence
    advice: str = ""


MEANINGS = {
    "chains": Meaning(
        "The sampler did not converge.",
        "Raise max_steps and run again. Sampling continues from where it stopped.",
    ),
    "emulator": Meaning(
        "The emulator is too poor to use.",
        "Check that each run is matched with its own row of the table. If it is, add runs.",
    ),
    "model_error": Meaning(
        "The misfit is far larger than the model error that you gave.",
        "Raise model_error, or leave it out to have it estimated.",
    ),
    "outside": Meaning(
        "The runs cannot reproduce the observation.",
        "Check that the observation is the same quantity as in the runs, in the same units. If it is, the "
        "parameters' ranges are too narrow, or the simulator lacks a process.",
    ),
    "conflict": Meaning(
        "The observations point to different parameters.",
        "Check their stated errors. If those are right, give a larger model_error to the observation that the "
        "simulator gets wrong.",
    ),
    "prior": Meaning(
        "The observations disagree with a prior.",
        "Check where that prior comes from. If you keep it, also report the range that the observations give alone.",
    ),
    "bound": Meaning(
        "The posterior presses against the end of a parameter's range.",
        "If values beyond that bound are physically possible, add runs there: icecal suggest --bounds proposes them.",
    ),
    "presence_and_thickness": Meaning(
        "The map's extent and its values point to different parameters.",
        'Also calibrate with data = "binary" (the extent alone) and data = "positive" (the values alone), and '
        "report what the two agree on.",
    ),
    "regions": Meaning(
        "Parts of the map point to different parameters.",
        "Look at the map of the misfit to see where the simulator is wrong, and treat the intervals as too narrow.",
    ),
    "uninformed": Meaning("The observations say almost nothing about some parameters."),
}


def with_advice(kind: str, message: str) -> str:
    advice = MEANINGS[kind].advice if kind in MEANINGS else ""
    return f"{message} {advice}".strip()
