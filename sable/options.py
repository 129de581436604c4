"""Records of options. One declaration gives an option's keyword, check, flag and manifest entry.

A record is a named tuple or a dataclass whose fields are annotated with `option(...)`:

    class Pace(NamedTuple):
        steps: Annotated[int, option("how many steps to take", metavar="N")] = 20
"""

import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, get_type_hints

from sable.arguments import one_of
from sable.errors import InputError

Record = TypeVar("Record", bound=tuple[Any, ...])
Function = TypeVar("Function", bound=Callable[..., Any])


class Option(NamedTuple):
    """What is known of an option beside its name and default."""

    help: str
    """One phrase, for `--help` and the docstring."""
    check: Callable[[str, Any], Any] | None = None
    """Takes the name and a value. It gives the value in its plain form, or raises an InputError."""
    choices: Sequence[Any] = ()
    """All the values that there are. A switch has `SWITCH`, and its flag takes no value."""
    parse: Callable[[str], Any] = str
    """Turns the text after the flag into a value, or raises a ValueError."""
    metavar: str | tuple[str, ...] | None = None
    """What `--help` calls the value. With a tuple, the flag takes that many values."""
    several: bool = False
    """Whether the flag takes one value or more."""
    bare: Any = None
    """What the flag means on its own, if its value may be left out."""
    flag: bool = True
    """Whether the commands have a flag for it."""
    changes_results: bool = True
    """If so, it is stored with the results, and a run resumes only with the same value."""
    automatic: bool = False
    """Its keyword defaults to `AUTO`, which the record's owner resolves. No record holds that."""
    off_flag: tuple[str, str] | None = None
    """A further flag, which sets it to False, and that flag's help."""

    def checked(self, name: str, value: Any) -> Any:
        if self.choices:
            return one_of(name, value, (*self.choices, AUTO) if self.automatic else self.choices)
        return self.check(name, value) if self.check else value


option = Option

SWITCH = (False, True)
AUTO = "auto"


@functools.cache
def options_of(record: Any) -> dict[str, Option]:
    """The options of a class of records, by name."""
    hints = get_type_hints(record, include_extras=True)
    annotated = [name for name in _field_defaults(record) if hasattr(hints[name], "__metadata__")]
    return {name: hints[name].__metadata__[0] for name in annotated}


def from_keywords(record: type[Record], keywords: Mapping[str, Any]) -> Record:
    """A record with these values, checked. None passes wherever it is the field's default.

    An option that is left to `AUTO` keeps the field's default.
    """
    known, defaults = options_of(record), _field_defaults(record)
    automatic = left_to_auto(record, keywords)
    values = {}
    for name, value in split_keywords(keywords, record)[0].items():
        left_out = value is None and defaults[name] is None
        if not left_out and name not in automatic:
            values[name] = known[name].checked(name, value)
    return record(**values)


def left_to_auto(record: Any, keywords: Mapping[str, Any]) -> list[str]:
    """The automatic options of a class of records that these keywords do not decide."""
    values = {
        name: keywords.get(name, AUTO)
        for name, each in options_of(record).items()
        if each.automatic
    }
    return [name for name, value in values.items() if isinstance(value, str) and value == AUTO]


def split_keywords(keywords: Mapping[str, Any], *records: Any) -> list[dict[str, Any]]:
    """The keywords that belong to each of these classes of records. Any other is refused."""
    known = [name for record in records for name in record._fields]
    for name in keywords:
        if name not in known:
            raise InputError(f"{name} is not an option; the options are {', '.join(known)}")
    return [
        {name: value for name, value in keywords.items() if name in record._fields}
        for record in records
    ]


def defaults_of(record: Any) -> dict[str, Any]:
    """Those of the keywords."""
    return _field_defaults(record) | dict.fromkeys(left_to_auto(record, {}), AUTO)


def _field_defaults(record: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(record):
        return {field.name: field.default for field in dataclasses.fields(record)}
    return dict(record._field_defaults)


def manifest_entries(record: Any) -> dict[str, Any]:
    """The values in a record that decide the results."""
    known = options_of(record.__class__)
    return {name: value for name, value in record._asdict().items() if known[name].changes_results}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def takes_options(*records: Any) -> Callable[[Function], Function]:
    """Show the options of these records in the signature and docstring of a function.

    The function takes them as `**options`. This is for `help`, notebooks and `inspect`.
    """

    def describe(function: Function) -> Function:
        signature = inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        lines = []
        for record in records:
            for name, default in defaults_of(record).items():
                lines.append(f"{name}: {options_of(record)[name].help}")
                if name not in signature.parameters:
                    kind = inspect.Parameter.KEYWORD_ONLY
                    parameters.append(inspect.Parameter(name, kind, default=default))
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        listed = textwrap.indent("\n".join(lines), "    ")
        function.__doc__ = (
            f"{inspect.cleandoc(function.__doc__ or '')}\n\nOptions:\n{listed}".strip()
        )
        return function

    return describe
