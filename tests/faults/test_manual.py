"""The tables in docs/operations.md follow the code."""

import re

from isocal.settings import MIB, Settings
from tests.faults.manual import MANUAL
from tests.servers import eventually


def shown(name, default):
    if default is None or name == "refit_workers":
        return ""
    if isinstance(default, bool):
        return str(default).lower()
    if name.endswith("_bytes"):
        return f"{default} ({default // MIB} MiB)"
    return str(default)


def test_every_setting_is_listed_with_its_default_and_meaning():
    rows = [
        f"| `--{name.replace('_', '-')}` | {shown(name, field.default)} | {field.description} |"
        for name, field in Settings.model_fields.items()
    ]
    assert re.findall(r"^\| `--.*", MANUAL.read_text(), re.MULTILINE) == rows


def test_the_metrics_in_the_manual_are_those_that_are_served(models):
    def served():
        text = "".join(model.http.get("/metrics").text for model in models)
        return set(re.findall(r"^# TYPE (isocal_\w+)", text, re.MULTILINE))

    eventually(lambda: "isocal_refits_total" in served())
    named = re.findall(r"\bisocal_\w+", MANUAL.read_text())
    assert set(named) == served()
    alerted = re.findall(r"\bisocal_\w+", MANUAL.with_name("runbook.md").read_text())
    assert {name.removesuffix("_bucket") for name in alerted} <= served()
