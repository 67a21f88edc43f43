"""Explaining a fault that the diagrams have found, by evaluating the model in that one state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NoReturn

from wavefront.errors import InputError, Place
from wavefront.language.derivative import derivative
from wavefront.language.evaluate import EvaluationError, evaluate
from wavefront.language.expressions import Expression, Label, Read
from wavefront.language.model import Behaviour, Branch, Choice, RewardItem, Scope, branches

LARGEST_RATE = 1e300  # so that a state's rates have a finite sum


class Witness:
    """A reachable state in which something is wrong."""

    def __init__(self, scope: Scope, values: Sequence[int]) -> None:
        self._variables, self._values = scope.variables, values
        self._rate = "probability" if scope.discrete else "rate"

    def value(self, expression: Expression, labels: Mapping[str, bool] | None = None) -> float:
        def leaf(node: Read | Label) -> int:
            return (
                self._values[node.variable] if isinstance(node, Read) else (labels or {})[node.name]
            )

        try:
            return float(evaluate(expression, leaf))
        except EvaluationError as error:
            raise self.error(error.cause, error.place) from None

    def error(self, cause: str, place: Place | None) -> InputError:
        values = (
            f"{variable.name}={str(bool(value)).lower() if variable.boolean else value}"
            for variable, value in zip(self._variables, self._values, strict=True)
        )
        return InputError(f"{cause}, in state ({', '.join(values)})", place)

    def blame_event(self, event: Behaviour, by: str | None) -> NoReturn:
        """Raise the InputError that says what is wrong with this event here."""
        for branch in self._firing(event, by):
            rate = self._weight(self._rate, branch.rate, branch.place)
            for index, expression in branch.assignments.items():
                variable, value = self._variables[index], int(self.value(expression))
                if not variable.low <= value <= variable.high:
                    raise self.error(
                        f"the update sets {variable.name} to {value}, "
                        f"out of its range [{variable.low}..{variable.high}]",
                        branch.place,
                    )
            if (
                by is not None
                and self._slope(self._rate, branch.rate, by, branch.place)
                and not rate
            ):
                raise self.error(
                    f"the constant {by} changes the state space, so there is no derivative by it: "
                    "this rate is 0 only for its present value",
                    branch.place,
                )
        cause = f"the rate is too large (over {LARGEST_RATE:g})"
        raise self.error(cause, [*self._firing(event, by), *branches(event)][0].place)

    def blame_reward(self, item: RewardItem, by: str | None) -> NoReturn:
        """Raise the InputError that says what is wrong with this reward here."""
        if self.value(item.guard):
            self._weight("reward", item.value, item.place)
            if by is not None:
                self._slope("reward", item.value, by, item.place)
        raise self.error("the reward is not finite", item.place)

    def _firing(self, behaviour: Behaviour, by: str | None) -> list[Branch]:
        """Return the branches that take part in some transition."""
        if isinstance(behaviour, Branch):
            if not self.value(behaviour.guard):
                return []
            rates = [behaviour.rate] + ([derivative(behaviour.rate, by)] if by else [])
            try:
                return [behaviour] if any(map(self.value, rates)) else []
            except InputError:
                return [behaviour]
        parts = [self._firing(part, by) for part in behaviour.parts]
        possible = isinstance(behaviour, Choice) or all(parts)
        return [branch for part in parts for branch in part] if possible else []

    def _weight(self, what: str, expression: Expression, place: Place) -> float:
        value = self.value(expression)
        if not 0 <= value < math.inf:
            kind = "negative" if value < 0 else "not finite"
            raise self.error(f"the {what} is {kind} ({value:g})", place)
        return value

    def _slope(self, what: str, expression: Expression, by: str, place: Place) -> float:
        slope = self.value(derivative(expression, by))
        if not math.isfinite(slope):
            raise self.error(f"the {what} has no finite derivative by {by}", place)
        return slope
