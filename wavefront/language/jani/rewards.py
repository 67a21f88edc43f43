"""JANI's rewards, which are expressions summed over time or over steps, as reward structures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import product

from wavefront.errors import Place
from wavefront.language import walk
from wavefront.language.expressions import Expression, Literal
from wavefront.language.jani.building import Builder, Substitution
from wavefront.language.jani.network import Network
from wavefront.language.model import Behaviour, Branch, Choice, RewardItem, Synchronised
from wavefront.language.prism.resolver import TRUE

ACCUMULATIONS = ("steps", "time", "exit")

_Effect = tuple[tuple[int, Expression], ...]  # new values, by variable


class Rewards:
    """The reward structures made so far."""

    def __init__(
        self,
        builder: Builder,
        network: Network,
        actions: Mapping[str, Behaviour],
        defaults: Mapping[int, Expression],
        discrete: bool,
    ) -> None:
        self._builder, self._network, self._actions = builder, network, actions
        self._defaults = defaults
        self.in_states = "exit" if discrete else "time"  # how PRISM's state rewards accumulate
        self.structures: dict[str, tuple[RewardItem, ...]] = {}
        self._names: dict[tuple[Expression, frozenset[str]], str] = {}
        self._items: dict[tuple[Expression, str], list[RewardItem]] = {}

    def structure(
        self, value: Expression, accumulated: Collection[str], name: str, place: Place
    ) -> str:
        """Return the name of the structure for a value. One that is new gets a name like this."""
        for kind in accumulated:
            if (value, kind) not in self._items:
                self._items[value, kind] = list(self._earned(value, kind, place))
        kinds = frozenset(kind for kind in accumulated if self._items[value, kind])
        if (value, kinds) not in self._names:
            while name in self.structures:
                name += "_"
            self._names[value, kinds] = name
            items = (item for kind in sorted(kinds) for item in self._items[value, kind])
            self.structures[name] = tuple(items)
        return self._names[value, kinds]

    def _earned(self, value: Expression, kind: str, place: Place) -> Iterator[RewardItem]:
        if kind == "steps":
            yield from self._of_steps(value, place)
        elif not _is_zero(here := self._network.in_state(value)):
            if kind == self.in_states:
                yield RewardItem(None, TRUE, here, place)
            elif kind == "exit":  # whereas no time passes in a dtmc
                yield from (RewardItem(action, TRUE, here, place) for action in self._actions)

    def _of_steps(self, value: Expression, place: Place) -> Iterator[RewardItem]:
        """A step earns the value that the expression has once its assignments are made."""
        read = walk.variables(value)
        for action, behaviour in self._actions.items():
            for effect, part in self._by_effect(behaviour, read, place).items():
                after = Substitution(self._builder, dict(effect), self._defaults)(value)
                if not _is_zero(after):
                    yield RewardItem(
                        action, TRUE, after, place, None if part is behaviour else part
                    )

    def _by_effect(
        self, behaviour: Behaviour, read: frozenset[int], place: Place
    ) -> dict[_Effect, Behaviour]:
        """Split a behaviour by what it assigns to these variables."""
        self._builder.count(1, place)
        if isinstance(behaviour, Branch):
            effect = self._network.effects[behaviour]
            return {tuple((k, effect[k]) for k in sorted(effect.keys() & read)): behaviour}
        splits = [self._by_effect(part, read, place) for part in behaviour.parts]
        found = defaultdict[_Effect, list[Behaviour]](list)
        if isinstance(behaviour, Choice):
            for effect_of_part, part in (pair for split in splits for pair in split.items()):
                found[effect_of_part].append(part)
        else:
            for effects in product(*splits):
                self._builder.count(len(effects), place)
                parts = (split[each] for split, each in zip(splits, effects, strict=True))
                found[sum(effects, ())].append(Synchronised(tuple(parts)))
        if len(found) == 1:
            return dict.fromkeys(found, behaviour)
        return {key: Choice(tuple(own)) if own[1:] else own[0] for key, own in found.items()}


def _is_zero(value: Expression) -> bool:
    return isinstance(value, Literal) and value.value == 0
