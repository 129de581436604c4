"""Write a case as a MATPOWER .m or .mat file that MATPOWER solves to the same voltages.

MATPOWER's format cannot hold everything, such as remote regulation or voltage-dependent loads.
A case that has these is refused, unless --freeze replaces them with constants.

examples:
  sable save grid.raw grid.m
  sable save grid.raw after.m --add plant.toml
  sable save model.zip model.mat --freeze
"""

import argparse
import os

import sable
from sable.cli.common import add_case, load_case
from sable.cli.flags import as_path
from sable.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE FILE [--add FILE] [--freeze] [--overwrite]"
    add_case(parser)
    parser.add_argument("file", type=as_path, metavar="FILE", help="a .m or .mat file to write")
    parser.add_argument(
        "--freeze",
        action="store_true",
        help="replace what MATPOWER cannot hold with constants that give the same solution",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(arguments: argparse.Namespace) -> int:
    path = arguments.file
    if path.exists() and os.path.exists(arguments.case) and path.samefile(arguments.case):
        raise InputError(f"{path} is the case itself; choose another name")
    sable.save(load_case(arguments), path, freeze=arguments.freeze, overwrite=arguments.overwrite)
    return 0
