"""The facts, notes and doubts that reading a design gathers, for `info` and the verdict."""

from dataclasses import dataclass, field
from typing import Any

# Shares of the nets or cells that an input covers. A VCD of the RTL names the ports and the registers, about a fifth of
# the nets, and one of the netlist before its last repairs names nine in ten.
REFUSED_BELOW, TRUSTED_FROM = 0.5, 0.9


@dataclass
class Findings:
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # reasons why the design may not be said to pass

    def warn(self, message: str, is_doubt: bool) -> None:
        self.notes.append(message)
        if is_doubt:
            self.doubts.append(message)
