"""The operations manual, whose commands and tables are tested."""

import re
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs/operations.md"
ACL_RULE = re.search(r"^ACL SETUSER .*", MANUAL.read_text(), re.MULTILINE)[0].split()
