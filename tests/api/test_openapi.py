import subprocess
import sys

import pytest

from tests.api.model import Model, clicks
from tests.servers import Service

# Left out: that all data which fit the schema are accepted. It cannot say "of equal length".
CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "negative_data_rejection",
    "unsupported_method",
    "ignored_auth",
]
# Most requests go to a model with data. Deleting it would leave the others only 404s to find.
CONFIG = """
[[operations]]
include-operation-id = "delete_model"
parameters = { "path.name" = "other" }

[parameters]
"path.name" = "ctr"
"""


@pytest.mark.slow
@pytest.mark.parametrize(("key", "phases"), [("", "examples"), ("k", "examples,coverage,fuzzing")])
def test_schemathesis_finds_no_5xx_and_no_departure_from_the_document(tmp_path, key, phases):
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    with Service(tmp_path, api_keys=key) as service:
        service.http.headers["Authorization"] = "Bearer k"
        Model(service, "ctr").observe(**clicks(500), segments="fr")
        run = subprocess.run(
            [
                *(sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"),
                *("--seed", "1", "--max-examples", "25", "--checks", ",".join(CHECKS)),
                *("--phases", phases, "--generation-database", "none"),
                *("--request-timeout", "120", "--no-color"),
                *(("--header", f"Authorization: Bearer {key}") if key else ()),
            ],
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )
        assert run.returncode == 0, run.stdout + run.stderr
        assert Model(service, "ctr").status()["observations"] >= 500
        assert [entry for entry in service.log_entries if entry["level"] == "error"] == []
