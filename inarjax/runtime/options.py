"""Options declared once, and listed by name wherever they are taken.

A group of options is a `TypedDict`, which editors and type checkers read through `Unpack`. Each
field carries an `Option`, from which `help()` and the command's `--help` are built.
"""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Flag:
    """An option's form on the command line. `parse` turns what was typed into its value."""

    kind: Any
    metavar: str | None
    help: str
    parse: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class Option:
    default: Any
    doc: str
    flag: Flag | None = None


@cache
def declared(group: type) -> dict[str, tuple[Any, Option]]:
    """The type and declaration of each of a group's options that has one."""
    parts = {
        name: get_args(hint) for name, hint in get_type_hints(group, include_extras=True).items()
    }
    return {
        name: (args[0], args[-1])
        for name, args in parts.items()
        if args and isinstance(args[-1], Option)
    }


def with_defaults(group: type, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The value of each of the group's options, and whatever else was given."""
    own = {name: given.get(name, option.default) for name, (_, option) in declared(group).items()}
    return own, {name: value for name, value in given.items() if name not in own}


def lists_options(group: type, rest: str = "layout") -> Callable[[F], F]:
    """Show a function's `**options` one by one, in its signature and at `{options}` in its doc."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        options = declared(group)
        *own, others = signature.parameters.values()
        named = [
            inspect.Parameter(name, others.KEYWORD_ONLY, default=option.default, annotation=kind)
            for name, (kind, option) in options.items()
        ]
        last = others.replace(name=rest, annotation=others.empty)
        function.__signature__ = signature.replace(parameters=[*own, *named, last])  # type: ignore[attr-defined]
        entries = (
            textwrap.fill(f"{name}: {option.doc}", 92, subsequent_indent="    ")
            for name, (_, option) in options.items()
        )
        listing = textwrap.indent("\n".join(entries), "    ").lstrip()
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", listing)
        return function

    return decorate
