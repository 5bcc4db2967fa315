"""Which kind of file a text is. Its content decides, never its name."""

import re
from typing import Literal

_OPENING = re.compile(rb"(?:\s+|//[^\n]*|/\*.*?\*/)*+\*SPEF[ \t]*(?:\"|IEEE)", re.DOTALL | re.IGNORECASE)
_DESIGN = re.compile(rb"""(?mi)^[ \t]*(?:["']?(?:def|lef)["']?[ \t]*=|\[activity\])""")


def format_of(text: bytes) -> Literal["spice", "spef", "design"]:
    """The format of the text that read_utf8 gave. To SPICE, SPEF's keywords look like comments."""
    if _DESIGN.search(text[:20_000]):
        return "design"
    has_nets = re.search(rb"(?mi)^[ \t]*\*C_UNIT\s", text[:20_000]) and re.search(rb"(?mi)^[ \t]*\*[DR]_NET\s", text)
    return "spef" if has_nets or _OPENING.match(text[:1_000_000]) else "spice"
