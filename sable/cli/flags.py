"""From a record of options to flags, and from the parsed flags back to keywords.

A flag that is left out is None, so that the library's own default applies.
"""

import argparse
import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from sable.errors import InputError
from sable.options import SWITCH, Option, defaults_of, flag_of, options_of

Group = argparse._ActionsContainer
"""A parser, or one of its groups of arguments."""


def add_flags(
    group: Group,
    record: Any,
    *names: str,
    without: Collection[str] = (),
    **changes: Mapping[str, Any],
) -> None:
    """Add a flag for each of a record's options, or only for those named.

    `changes` adapts a flag to one command with keywords of `add_argument`, as in
    `out={"help": "a folder", "required": True}`. That also gives a flag to an option which has
    none of its own. `given` leaves such a flag out, as the command must interpret it.
    """
    options, defaults = options_of(record), defaults_of(record)
    for name in names or options:
        if (options[name].flag or name in changes) and name not in without:
            keywords = _argparse_keywords(options[name], defaults.get(name))
            group.add_argument(flag_of(name), **{**keywords, **changes.get(name, {})})
            off_flag = options[name].off_flag
            if off_flag:
                flag, text = off_flag
                group.add_argument(flag, dest=name, action="store_const", const=False, help=text)


def given(arguments: argparse.Namespace, *records: Any) -> dict[str, Any]:
    """The options of these records that the command line sets, as keywords."""
    names = [
        name for record in records for name, option in options_of(record).items() if option.flag
    ]
    values = vars(arguments)
    return {name: values[name] for name in names if values.get(name) is not None}


def is_given(arguments: argparse.Namespace, *names: str) -> bool:
    """Whether the command line sets any of these flags. The command need not have them."""
    return any(getattr(arguments, name, None) is not None for name in names)


def check_needs(arguments: argparse.Namespace, **needs: str) -> None:
    """Refuse a flag that does nothing without another, as in `seed="samples"`."""
    for name, needed in needs.items():
        if is_given(arguments, name) and not is_given(arguments, needed):
            raise InputError(f"{flag_of(name)} needs {flag_of(needed)}")


def as_path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def _argparse_keywords(option: Option, default: Any) -> dict[str, Any]:
    keywords: dict[str, Any] = {"default": None, "help": _help(option, default)}
    if tuple(option.choices) == SWITCH:
        # A switch that may be on by default also needs a --no-... form.
        action = "store_true" if default is False else argparse.BooleanOptionalAction
        return keywords | {"action": action}
    keywords["metavar"] = option.metavar
    keywords["type"] = as_path if option.parse is Path else option.parse
    if isinstance(option.metavar, tuple):
        keywords["nargs"] = len(option.metavar)
    if option.several:
        keywords |= {"nargs": "+", "action": "extend"}
    if option.bare is not None:
        keywords |= {"nargs": "?", "const": option.bare, "type": _optional_value(option.parse)}
    words = [choice for choice in option.choices if isinstance(choice, str)]
    if words:
        keywords["choices"] = words
    return keywords


def _help(option: Option, default: Any) -> str:
    text = option.help
    if default is not None and default is not False and default != ():
        text += f" (default: {_as_typed(default)})"
    return text.replace("%", "%%")


def _as_typed(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_as_typed, value))
    if value is True:
        return "on"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _optional_value(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """A flag whose value is optional swallows a CASE that follows it, so its error says so."""

    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(
                f"{error}, not {text!r}; if it names the grid, put it first"
            ) from None

    return parsed
