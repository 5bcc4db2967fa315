"""Which branch of nested .if, .elseif and .else is live."""

from collections.abc import Callable
from dataclasses import dataclass

from simulator.netlist.spice.statements import Statement

CONDITIONALS = (".if", ".elseif", ".elif", ".else", ".endif")


@dataclass
class _Branch:
    statement: Statement
    live: bool
    settled: bool  # no later branch of this .if can be live


class Branches:
    def __init__(self) -> None:
        self.open: list[_Branch] = []

    @property
    def live(self) -> bool:
        return not self.open or self.open[-1].live

    def take(self, statement: Statement, holds: Callable[[Statement], bool] | None) -> None:
        """Follow one of CONDITIONALS. Without `holds`, every branch is live."""
        keyword = statement.keyword
        if keyword == ".if":
            self.open.append(_Branch(statement, live=False, settled=not self.live))
        elif not self.open:
            raise ValueError("no .if is open here. Remove it")
        if keyword == ".endif":
            self.open.pop()
            return
        branch = self.open[-1]
        branch.live = not branch.settled and (keyword == ".else" or holds is None or holds(statement))
        branch.settled |= branch.live and holds is not None

    def check_closed(self) -> None:
        if self.open:
            raise self.open[-1].statement.refusal("this is never closed. Add .endif")
