"""Which kind of file a text is. Its content decides, never its name."""

import re
from typing import Literal

_DESIGN = re.compile(rb"""(?mi)^[ \t]*(?:["']?(?:def|lef)["']?[ \t]*=|\[activity\])""")
_GAP = rb"(?:\s+|//[^\n]*|/\*.*?\*/)*+"  # blanks and comments
_OPENING = re.compile(_GAP + rb"\*SPEF" + _GAP + rb'(?:"|IEEE)', re.DOTALL | re.IGNORECASE)


def format_of(text: bytes) -> Literal["spice", "spef", "design"]:
    """The format of the text that read_utf8 gave. To SPICE, SPEF's keywords look like comments."""
    if _DESIGN.search(text[:20_000]):
        return "design"
    has_nets = re.search(rb"(?mi)^[ \t]*\*C_UNIT\s", text[:20_000]) and re.search(rb"(?mi)^[ \t]*\*[DR]_NET\s", text)
    return "spef" if has_nets or _OPENING.match(text[:1_000_000]) else "spice"
