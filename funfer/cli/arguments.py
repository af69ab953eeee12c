"""What the commands share of the command line."""

import argparse
from typing import Any, NoReturn

from funfer.cli.console import Status, complain, emit
from funfer.runtime.errors import did_you_mean, printable


class UsageError(Exception):
    """A wrong command line that argparse cannot see."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later option shares its prefix.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def print_help(self, file: object = None) -> None:
        emit(self.format_help())

    def error(self, message: str) -> NoReturn:
        complain(printable(f"{self.prog}: error: {message}") + f"\nhint: see `{self.prog} --help`")
        self.exit(Status.USAGE)

    def reject(self, unknown: list[str]) -> NoReturn:
        word = unknown[0]
        if not word.startswith("-"):
            self.error(f"unexpected argument `{word}`")
        near = did_you_mean(word.partition("=")[0], self._option_string_actions)
        self.error(f"there is no option `{word}`" + (f"; {near}" if near else ""))


def declare_questions(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("questions, as Fun expressions over the result's names; both repeat")
    group.add_argument("--given", action="append", default=[], metavar="EXPR", help="observe this as well")
    group.add_argument("--prob", action="append", default=[], metavar="EXPR", help="report this one's probability")
