"""Turn figures and templates into HTML that needs no other file."""

import io
import re
from importlib import resources
from typing import Any

# The matplotlib settings of every figure. Names are drawn as they are, never read as mathematics.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def as_svg(figure: Any) -> str:
    """Return a matplotlib figure as an `<svg>` element, with no date and no link. Call it under `STYLE`."""
    stream = io.StringIO()
    no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    figure.savefig(stream, format="svg", metadata=no_metadata)
    document = stream.getvalue()
    return document[document.index("<svg") :]


def without_overrides(text: str) -> str:
    """Return text without the characters that set the direction of all that follows them, such as U+202E."""
    return re.sub("[\u202a-\u202e\u2066-\u2069]", "", text)


def render(template: str, **values: Any) -> str:
    """Fill in the template of this name, which lies beside this module. The values are escaped as HTML."""
    import jinja2

    source = resources.files(__package__).joinpath(template).read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    return without_overrides(environment.from_string(source).render(**values))
