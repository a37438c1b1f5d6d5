"""A document as TOML, laid out as a person would write it: one line for each entry."""

import json
import re
from typing import Any

from safefilter._problem.maps.entries import as_entry
from safefilter._problem.parsing.document import Document


def write_toml(document: Document, whole: bool = True) -> str:
    """Unless the text is to be `whole`, each map's digest stands for its values."""
    lines, maps = [], {name: as_entry(entry, whole) for name, entry in document["maps"].items()}
    for key, value in (document | {"maps": maps}).items():
        if not isinstance(value, dict):
            lines.append(_pair(key, value))
        elif value:
            lines += ["", f"[{key}]", *(_pair(*entry) for entry in value.items())]
    return "\n".join(lines) + "\n"


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _value(key)} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pair(*entry) for entry in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    # JSON's numbers, booleans and strings are TOML's too, but for the delete character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
