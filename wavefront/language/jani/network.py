"""The composition of a JANI model's automata, by its synchronisation vectors."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, groupby, product
from operator import attrgetter

from wavefront.errors import Place, TooLargeError
from wavefront.language import walk
from wavefront.language.document import Node
from wavefront.language.expressions import Expression, Operator
from wavefront.language.jani.automata import Assignment, Automaton, Destination, Edge
from wavefront.language.jani.building import Substitution
from wavefront.language.jani.resolver import Resolver
from wavefront.language.jani.variables import Variables
from wavefront.language.model import Behaviour, Branch, Choice, Command, Synchronised
from wavefront.language.prism.resolver import TRUE

MOST_COMBINATIONS = 100_000  # of destinations whose assignments depend on one another

_LEVEL = attrgetter("level")


class Network:
    """The behaviour of automata that run in parallel."""

    def __init__(
        self, automata: Sequence[Automaton], resolver: Resolver, variables: Variables
    ) -> None:
        self._automata, self._resolver, self._variables = automata, resolver, variables
        self._commands: dict[Edge, Command] = {}
        self._combinations = 0
        self.in_state = Substitution(resolver, self._transient_values())
        self.on_entry = Substitution(resolver, variables.defaults)  # into a transition
        self.effects: dict[Branch, Mapping[int, Expression]] = {}  # on transient variables too

    @property
    def commands(self) -> tuple[Command, ...]:
        return tuple(self._commands.values())

    def actions(self, model: Node, discrete: bool) -> dict[str, Behaviour]:
        """Return what can happen, by the resulting action. "" is the silent one."""
        system, declared = model["system"], model.named("actions")
        edges = [automaton.edges(declared, discrete) for automaton in self._automata]
        for element, own in zip(system["elements"].elements(), edges, strict=True):
            for written in element.each("input-enable"):
                enabled = own.setdefault(written.among(declared, "action"), [])
                enabled.append(self._idle_edge(enabled, written.place))
        events: dict[str, list[Behaviour]] = defaultdict(list)
        # As in Storm, a lone automaton without vectors takes all its edges.
        unrestricted = len(edges) == 1 and system.get("syncs") is None
        for own in edges:
            for action in own if unrestricted else own.keys() & {None}:
                events[action or ""] += self._branches(own[action])
        for vector in system.each("syncs"):
            entries = vector.only("synchronise", "result")["synchronise"].elements()
            if len(entries) != len(edges):
                cause = f"the vector has {len(entries)} entries for {len(edges)} automata"
                raise vector["synchronise"].error(cause)
            parties = [
                own.get(entry.among(declared, "action"), [])
                for entry, own in zip(entries, edges, strict=True)
                if entry.value is not None
            ]
            result = named.among(declared, "action") if (named := vector.get("result")) else ""
            if parties and all(parties):
                parts = [_any(self._branches(each)) for each in self._apart(parties, vector.place)]
                events[result].append(Synchronised(tuple(parts)) if len(parts) > 1 else parts[0])
        return {action: _any(parts) for action, parts in events.items()}

    def _transient_values(self) -> dict[int, Expression]:
        """Return each transient variable's value in a state."""
        resolver, values = self._resolver, dict(self._variables.defaults)
        taken: dict[int, Expression] = {}  # where an earlier automaton sets it
        for automaton in self._automata:
            place = automaton.node["locations"].place
            for variable, where, value in automaton.transient_values():
                if variable in taken:
                    cause = f"two automata's locations set {self._variables.names[variable]}"
                    value = resolver.unless(taken[variable], value, cause, place)
                    value = resolver.choice(where, value, values[variable], place)
                    where = resolver.any_of([taken[variable], where], place)
                values[variable], taken[variable] = value, where
        return values

    def _idle_edge(self, edges: list[Edge], place: Place) -> Edge:
        """Return the self-loop that lets others take an action where none of these edges can."""
        resolver = self._resolver
        enabled = resolver.any_of([edge.guard for edge in edges], place)
        idle = Destination(resolver.literal(1), (), place)
        return Edge(resolver.apply(Operator.NOT, place, enabled), (idle,))

    def _apart(self, parties: list[list[Edge]], place: Place) -> list[list[Edge]]:
        """Merge the parties that assign the same variable, or read what another has assigned.

        The others stay factors of a product, which is never multiplied out.
        """
        if len(parties) == 1:
            return parties
        assignments = [
            [each for edge in edges for way in edge.destinations for each in way.assignments]
            for edges in parties
        ]
        self._resolver.count(sum(map(len, assignments)), place)
        writers = defaultdict[int, dict[int, int]](dict)  # by variable and party, the first level
        for party, own in enumerate(assignments):
            for each in sorted(own, key=_LEVEL):
                writers[each.variable].setdefault(party, each.level)
        bound = {party for own in writers.values() if len(own) > 1 for party in own}
        first = min(map(_LEVEL, chain(*assignments)), default=0)
        for party, own in enumerate(assignments):
            for each in (each for each in own if each.level > first):
                for variable in walk.variables(each.value, each.condition):
                    for other, level in writers[variable].items():
                        if other != party and level < each.level:
                            bound |= {party, other}
        free = [edges for party, edges in enumerate(parties) if party not in bound]
        return [*free, self._merged([parties[k] for k in sorted(bound)], place)] if bound else free

    def _merged(self, parties: list[list[Edge]], place: Place) -> list[Edge]:
        resolver, merged = self._resolver, []
        self._combinations += math.prod(sum(len(e.destinations) for e in own) for own in parties)
        if self._combinations > MOST_COMBINATIONS:
            raise TooLargeError(
                f"{place}: edges that share the variables they assign have over the limit of "
                f"{MOST_COMBINATIONS:,} combinations"
            )
        for edges in product(*parties):
            destinations = [
                Destination(
                    resolver.product([way.weight for way in ways], place),
                    tuple(each for way in ways for each in way.assignments),
                    place,
                )
                for ways in product(*(edge.destinations for edge in edges))
            ]
            guard = resolver.all_of([edge.guard for edge in edges], place)
            merged.append(Edge(guard, tuple(destinations)))
        return merged

    def _branches(self, edges: Iterable[Edge]) -> list[Behaviour]:
        found: list[Behaviour] = []
        for edge in edges:
            if edge not in self._commands:
                guard = self.in_state(edge.guard)
                self._commands[edge] = tuple(self._branch(guard, way) for way in edge.destinations)
            self._resolver.count(len(edge.destinations), edge.destinations[0].place)
            found += self._commands[edge]
        return found

    def _branch(self, guard: Expression, way: Destination) -> Branch:
        """Turn a sequence of assignments into one, in terms of the state that is left."""
        resolver, variables, place = self._resolver, self._variables, way.place
        rate, effect = self.in_state(way.weight), dict[int, Expression]()
        for _, together in groupby(sorted(way.assignments, key=_LEVEL), _LEVEL):
            now = Substitution(resolver, dict(effect), variables.defaults) if effect else None
            now = now or self.on_entry
            made = defaultdict[int, list[Assignment]](list)
            for written in together:
                resolver.count(1, place)
                each = Assignment(written.variable, now(written.value), now(written.condition))
                for other in made[each.variable]:
                    rate = self._consistent(rate, each, other, place)
                made[each.variable].append(each)
                value = each.value
                if each.condition is not TRUE:
                    kept = effect.get(each.variable) or now(variables.reads[each.variable])
                    value = resolver.choice(each.condition, value, kept, place)
                effect[each.variable] = value
        branch = Branch(guard, rate, {k: value for k, value in effect.items() if k >= 0}, place)
        self.effects[branch] = effect
        return branch

    def _consistent(
        self, rate: Expression, one: Assignment, other: Assignment, place: Place
    ) -> Expression:
        """Return the rate, which is in error where two assignments at once disagree."""
        resolver = self._resolver
        if one.value is other.value:
            resolver.count(1, place)
            return rate
        differ = resolver.apply(Operator.UNEQUAL, place, one.value, other.value)
        fault = resolver.all_of([one.condition, other.condition, differ], place)
        cause = f"{self._variables.names[one.variable]} is assigned two values at once"
        return resolver.unless(fault, rate, cause, place)


def _any(parts: list[Behaviour]) -> Behaviour:
    return Choice(tuple(parts)) if len(parts) > 1 else parts[0]
