"""How an export says that it leaves out fields of its model."""

import json
from collections.abc import Sequence

OMITTED_FIELDS = "Isocal-Omitted-Fields"  # A response's header: how many are left out.


def omission_note(omitted: Sequence[str]) -> str:
    """One line of ASCII that cannot end a comment, whatever the names; empty if there are none."""
    if not omitted:
        return ""
    names = json.dumps(list(omitted)).replace("*", r"\u002a")
    return f"This leaves out the model's fields {names}. Export with all_fields to include them."
