"""A hypothesis strategy for the texts of small, valid models.

They have synchronisation, global variables, reads across modules, zero rates and self-loops. Each
has the constant `c` in its rates, the label "goal" and the reward structure "r".
"""

from __future__ import annotations

import math

from hypothesis import strategies as st

ACTIONS = ("a", "b")


def model_texts(discrete: bool = False) -> st.SearchStrategy[str]:
    # Hypothesis's own choices favour the simplest, which here are chains of one state.
    return st.randoms(use_true_random=True).map(lambda random: _Writer(random, discrete).model())


class _Writer:
    def __init__(self, random, discrete):
        self.random, self.discrete = random, discrete
        self.pick = random.choice
        self.ranges = {}  # by variable; None for a bool
        self.actions = set()

    def model(self):
        shared = self.variables("g", self.pick([0, 0, 1]))
        count = self.pick([1, 2, 2, 3, 3])
        modules = [self.variables(f"v{m}", self.pick([1, 2])) for m in range(count)]
        lines = ["dtmc" if self.discrete else "ctmc", "const double c = 1.5;"]
        lines += [f"global {self.declaration(name)}" for name in shared]
        for index, own in enumerate(modules):
            lines += [f"module m{index}", *map(self.declaration, own)]
            lines += [self.step(name) for name in own if self.random.random() < 0.8]
            lines += [self.command(own, shared) for _ in range(self.random.randint(1, 4))]
            lines.append("endmodule")
        if count > 1 and self.random.random() < 0.3:
            lines.append(f"system {self.system(count)} endsystem")
        action = self.pick(["", *sorted(self.actions)])
        lines.append(f'label "goal" = {self.comparison()};')
        lines.append(f'rewards "r" {self.condition()} : {self.rate()};')
        lines.append(f"[{action}] {self.condition()} : {self.rate()}; endrewards")
        return "\n".join(lines) + "\n"

    def variables(self, prefix, count):
        names = [f"{prefix}_{index}" for index in range(count)]
        for name in names:
            low = self.pick([0, 0, 0, 1, -2])
            size = math.prod(r[1] - r[0] + 1 if r else 2 for r in self.ranges.values())
            bounds = (low, low + self.pick([0, 1, 1, 2, 2, 3] if size < 24 else [0, 1]))
            self.ranges[name] = None if self.random.random() < 0.25 else bounds
        return names

    def declaration(self, name):
        if not self.ranges[name]:
            return f"{name} : bool init {self.pick(['true', 'false'])};"
        low, high = self.ranges[name]
        return f"{name} : [{low}..{high}] init {self.random.randint(low, high)};"

    def natural(self):
        """Write a small int that is not negative."""
        name = self.pick(list(self.ranges))
        return f"({name}-({self.ranges[name][0]}))" if self.ranges[name] else f"({name}?1:0)"

    def comparison(self):
        right = self.pick([self.natural(), str(self.random.randint(0, 2))])
        left = self.pick([self.natural(), self.natural(), f"{self.natural()}+{self.natural()}"])
        return f"{left}{self.pick(['=', '!=', '<', '<=', '>', '>='])}{right}"

    def condition(self):
        joined = f"({self.comparison()} {self.pick(['&', '|', '=>', '<=>'])} {self.comparison()})"
        return self.pick(["true", self.comparison(), f"!({self.comparison()})", joined])

    def rate(self):
        n, m = self.natural(), self.natural()
        forms = ["1", "0.25", "3", "c", n, f"c*{n}+0.5", f"(1+{n})/(c+{m})", f"min(c,1+{n})"]
        return self.pick([*forms, f"({self.comparison()} ? 2 : c*c)"])

    def weights(self, count):
        """Write the rates of a command, or its probabilities."""
        rates = [self.rate() for _ in range(count)]
        if not self.discrete:
            return rates
        return ["1"] if count == 1 else [f"1/(1+{rates[0]})", f"({rates[0]})/(1+{rates[0]})"]

    def assignment(self, name):
        if not self.ranges[name]:
            return f"({name}'={self.pick([f'!{name}', self.condition()])})"
        low, high = self.ranges[name]
        forms = [
            f"min({name}+1,{high})",
            f"max({name}-1,{low})",
            str(self.random.randint(low, high)),
            f"{low}+mod({self.natural()}+{self.natural()}+1,{high - low + 1})",
        ]
        return f"({name}'={self.pick(forms)})"

    def step(self, name):
        """Write a command whose guard alone keeps its update in range."""
        if not self.ranges[name]:
            return f"[] !{name} -> {self.weights(1)[0]} : ({name}'=true);"
        return f"[] {name}<{self.ranges[name][1]} -> {self.weights(1)[0]} : ({name}'={name}+1);"

    def command(self, own, shared):
        action = self.pick(["", "", *ACTIONS])
        self.actions |= {action} - {""}
        writable = own if action else own + shared
        branches = []
        for weight in self.weights(self.pick([1, 1, 2])):
            names = self.random.sample(writable, min(len(writable), self.pick([0, 1, 1, 1, 2, 2])))
            update = " & ".join(map(self.assignment, names)) or "true"
            branches.append(f"{weight} : {update}")
        return f"[{action}] {self.condition()} -> {' + '.join(branches)};"

    def system(self, count):
        text, *others = self.random.sample([f"m{index}" for index in range(count)], count)
        for other in others:
            joins, endings = ["||", "|||"], [""]
            if self.actions:
                action = self.pick(sorted(self.actions))
                joins.append(f"|[{action}]|")
                endings += [f"/{{{action}}}", f"{{{action}<-{self.pick(ACTIONS)}}}"]
            text = f"({text} {self.pick(joins)} {other}){self.pick(endings)}"
        return text
