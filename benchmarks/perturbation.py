"""Changing every rate of a model a little, which breaks its symmetries and product forms."""

from __future__ import annotations

import random

from wavefront.errors import Place
from wavefront.language.prism.tokens import CLOSING, OPENING, tokenise


def perturbed(text: str, spread: float, seed: int) -> str:
    """Return a PRISM CTMC with each update's rate times its own factor within `spread` of 1.

    The copies of a renamed module share their factors.
    """
    tokens, draws = tokenise(text, Place("the model", 1)), random.Random(seed)
    words = [str(token) for token in tokens]
    if {"dtmc", "probabilistic"} & set(words):
        raise SystemExit("Only a CTMC can be perturbed: probabilities must add up to 1.")
    before = [""] * len(words)
    rate, updating, depth = None, False, 0  # where the rate begins, until its update does
    for at, word in enumerate(words):
        if depth == 0 and (word == "->" or (updating and word == "+")):
            rate, updating = at + 1, False
        elif depth == 0 and rate is not None and _begins_update(words[at : at + 3]):
            factor = f"{1 + draws.uniform(-spread, spread):.6f}"
            if rate == at:
                before[at] = f"{factor} : "
            else:
                before[rate], before[at - 1] = f"{factor}*(", ")"
            rate, updating = None, True
        updating &= word != ";"
        depth += (tokens[at].kind in OPENING) - (tokens[at].kind in CLOSING)
    return "".join(
        " " * token.spaced + extra + word + "\n" * (word == ";")
        for token, extra, word in zip(tokens, before, words, strict=True)
    )


def _begins_update(words: list[str]) -> bool:
    return words[::2] == ["(", "'"] or words[:2] in (["true", ";"], ["true", "+"])
