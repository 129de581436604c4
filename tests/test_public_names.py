"""A program written against a release keeps working, so public names and signatures are pinned.

The surface may grow by new names and optional arguments. `python -m tests.test_public_names` prints
it as it is now, which is how a release pins it.
"""

import argparse
import ast
import dataclasses
import enum
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sable
from sable import cli
from sable.grid.tables import Branches, Buses, Generators

PINNED = Path(__file__).with_name("public_names.txt")
MODULES = ("", ".layer", ".learn", ".studies", ".datasets", ".pandapower", ".pypsa", ".kernels")


def signature(function):
    found = inspect.signature(function)
    empty = inspect.Parameter.empty
    plain = [each.replace(annotation=empty) for each in found.parameters.values()]
    return str(found.replace(parameters=plain, return_annotation=empty))


def members(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in kind)
    for owner in kind.__mro__:
        if not owner.__module__.startswith("sable"):
            continue
        for attribute in inspect.get_annotations(owner) | dict(vars(owner)):
            value = vars(owner).get(attribute)
            if not attribute.startswith("_") and not isinstance(value, enum.Enum):
                method = inspect.isfunction(value)
                yield f"{name}.{attribute}{signature(value) if method else ''}"


def described(name, thing):
    thing = getattr(thing, "py_func", getattr(thing, "fn", thing))  # a CUDA kernel's source
    if not inspect.isclass(thing):
        yield name + (signature(thing) if callable(thing) else "")
        return
    if issubclass(thing, BaseException | enum.Enum):
        yield f"{name} < {', '.join(base.__name__ for base in thing.__mro__[1:-1])}"
    else:
        yield name + (signature(thing) if name in CONSTRUCTED or is_record(thing) else "")
    yield from members(name, thing)


def is_record(kind):
    return kind.__module__.startswith("sable.kernels")


# Users receive the other classes but do not build them.
CONSTRUCTED = {
    "sable.Solver",
    "sable.layer.PowerFlow",
    "sable.studies.Samples",
    "sable.studies.ScenarioFile",
    *(f"sable.learn.{name}" for name in ("DC3", "DeepLDE", "Model", "Problem", "Settings")),
}


def flags():
    for command in cli._COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"sable.cli.{command}").configure(parser)
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                yield f"sable {command} {flag}"


def surface():
    from sable.backends.cuda import use_stream

    lines = [*flags(), *described("sable.backends.cuda.use_stream", use_stream)]
    for suffix in MODULES:
        module = importlib.import_module("sable" + suffix)
        for name in module.__all__:
            lines += described(f"{module.__name__}.{name}", getattr(module, name))
    for name, table in (("buses", Buses), ("gens", Generators), ("branches", Branches)):
        lines += [f"sable.Network.{name}.{column.name}" for column in dataclasses.fields(table)]
    return sorted(set(lines))


def name_and_form(line):
    """The form is a signature, a list of base classes, an enum's value, or nothing."""
    return re.fullmatch(r"(.*?)(\(.*| [<=] .*|)", line).groups()


def parameters(form):
    """A signature's arguments, and the source of each default by name."""
    source = re.sub(r"<[^>]*>", lambda found: repr(found[0]), form)  # such as <factory>
    found = ast.parse(f"def _{source}: pass").body[0].args
    positional = [each.arg for each in found.posonlyargs + found.args]
    names = positional + [each.arg for each in found.kwonlyargs]
    values = [None] * (len(positional) - len(found.defaults)) + found.defaults + found.kw_defaults
    defaults = {
        name: value and ast.unparse(value) for name, value in zip(names, values, strict=True)
    }
    return found, positional, defaults


def takes_every_call(pinned, now):
    old, old_positional, old_defaults = parameters(pinned)
    new, new_positional, new_defaults = parameters(now)
    return (
        new_positional[: len(old_positional)] == old_positional
        and len(new.posonlyargs) <= len(old.posonlyargs)
        and (not old.vararg or bool(new.vararg and new_positional == old_positional))
        and (not old.kwarg or bool(new.kwarg))
        and all(name in new_defaults for name in old_defaults)
        and all(value in (None, new_defaults[name]) for name, value in old_defaults.items())
        and all(value for name, value in new_defaults.items() if name not in old_defaults)
    )


def keeps(pinned, now):
    if pinned.startswith("(") and now.startswith("("):
        return takes_every_call(pinned, now)
    if pinned.startswith(" < ") and now.startswith(" < "):
        return set(pinned[3:].split(", ")) <= set(now[3:].split(", "))
    return pinned == now


def broken(pinned, now):
    """The pinned lines that a caller could no longer rely on."""
    forms = {}
    for name, form in map(name_and_form, now):
        forms.setdefault(name, []).append(form)
    return [
        name + form
        for name, form in map(name_and_form, pinned)
        if not any(keeps(form, each) for each in forms.get(name, []))
    ]


def test_the_pinned_surface_still_works():
    assert broken(PINNED.read_text("utf-8").splitlines(), surface()) == []


@pytest.mark.parametrize(
    ("pinned", "now", "works"),
    [
        ("f(a, b=1, *, c=2)", "f(a, b=1, *, d=None, c=2)", True),
        ("f(a, b=1, *, c=2)", "f(a=0, b=1, c=2, d=3, **more)", True),
        ("f(a, b=<factory>)", "f(a, b=<factory>, *, c=1)", True),
        ("E < A, B", "E < C, A, B", True),
        ("f(a, b=1)", "g(a, b=1)", False),
        ("f(a, b=1)", "f(a)", False),
        ("f(a, b=1)", "f(a, c=1)", False),
        ("f(a, b=1)", "f(a, b=2)", False),
        ("f(a, b=1)", "f(a, b)", False),
        ("f(a, b=1)", "f(a, c=0, b=1)", False),
        ("f(a, b=1)", "f(a, *, b=1)", False),
        ("f(a, b=1)", "f(a, /, b=1)", False),
        ("f(a, b=1)", "f(a, b=1, *, c)", False),
        ("f(a, **more)", "f(a)", False),
        ("f(a, *more)", "f(a)", False),
        ("f(a, *more)", "f(a, b=1, *more)", False),
        ("C.f", "C.f(self)", False),
        ("C.f(self)", "C.f", False),
        ("E < A, B", "E < A", False),
        ("S.A = 1", "S.A = 2", False),
        ("sable solve --tol", "sable solve --tolerance", False),
    ],
)
def test_the_pin_accepts_additions_and_nothing_that_breaks_a_caller(pinned, now, works):
    assert (broken([pinned], [now, "a.new_name"]) == []) == works


def test_importing_sable_loads_no_optional_dependency():
    heavy = {"torch", "numba.cuda", "cupy", "pandapower", "pandas", "dask", "matplotlib", "pyarrow"}
    code = f"import sys, sable; print(sorted({heavy} & set(sys.modules)))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(sable.__file__).parent.parent, capture_output=True
    )
    assert done.stdout.strip() == b"[]", done.stderr


if __name__ == "__main__":
    print(*surface(), sep="\n")
