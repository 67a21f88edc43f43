"""The model and the study that the options describe, and their headings in a report."""

from __future__ import annotations

import argparse
from collections.abc import Mapping

from wavefront.api.size import Size
from wavefront.api.source import PropertySource, Source
from wavefront.api.study import Study, titled
from wavefront.cli.constants import read_constants
from wavefront.cli.options import chosen
from wavefront.settings import Distribution, Settings


def source_of(arguments: argparse.Namespace) -> Source:
    """Return the model or the explicit chain that the options name, as yet unread."""
    explicit = arguments.initial, arguments.transposed, arguments.rewards, arguments.mean_times
    return Source(arguments.model, *explicit, arguments.discrete, arguments.sheet)


def study_of(arguments: argparse.Namespace, constants: Mapping[str, str | list[str]]) -> Study:
    """Return the model, the properties and the settings of the options, at these constants."""
    settings, distribution = chosen(Settings, arguments), chosen(Distribution, arguments)
    asked = PropertySource(arguments.properties, arguments.props)
    return Study(source_of(arguments), asked, constants, settings, distribution)


def initial_lines(source: Source, size: Size | None) -> list[str]:
    """Show an explicit chain's initial state, which may be a guess. A model states its own."""
    if size and isinstance(size.initial, int):
        return [f"Initial states: {size.initial:,}"]
    return [f"Initial state: {size.initial}"] if size and source.text is None else []


def title_of(arguments: argparse.Namespace) -> str:
    """Name the model with the constants that were given one value."""
    return titled(str(arguments.model), read_constants(arguments.constants))
