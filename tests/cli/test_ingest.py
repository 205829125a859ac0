import json
import signal
import subprocess
import sys
import threading

import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import IsotonicRegression

from tests.client.proxy import Proxy
from tests.servers import Service, eventually

ROWS = 30_000


@pytest.fixture
def ingest(isocal, client, model_name):
    return lambda *arguments, **how: isocal("ingest", model_name, *arguments, **how)


def counts(result):
    report = json.loads(result.stdout)
    return report["sent"], report["already_sent"]


def assert_holds_exactly(client, model, log):
    assert client.status(model)["observations"] == len(log)
    reference = IsotonicRegression().fit(log.pctr, log.click)
    assert_allclose(client.predict(model, log.pctr), reference.predict(log.pctr), atol=1e-9)


@pytest.fixture
def log(client, model_name, click_log):
    client.configure(model_name, method="isotonic", binning="exact")
    return click_log(ROWS)


def test_a_log_counts_once_in_whatever_format_it_comes(ingest, client, model_name, log, save):
    first = ingest(save(log, "log.csv.gz"))
    assert f"Sent 30,000 rows to {model_name}." in first.stdout
    assert first.stderr == "Columns: score='pctr', label='click'\n"
    assert counts(ingest("-", "--json", stdin=log.to_parquet())) == (0, ROWS)
    assert_holds_exactly(client, model_name, log)
    assert counts(ingest(save(log), "--json", "--tag", "again")) == (ROWS, 0)


def test_a_log_that_has_grown_sends_only_its_new_rows(ingest, client, model_name, log, save):
    sent = 0
    for rows in (8192, 9001, 9002, 13_000, ROWS):
        assert counts(ingest(save(log[:rows]), "--json")) == (rows - sent, sent)
        sent = rows
    assert_holds_exactly(client, model_name, log)


def test_an_edited_log_stops_and_counts_nothing_twice(ingest, client, model_name, log, save):
    ingest(save(log))
    edited = ingest(save(log.drop(index=20_000)), status=1)
    assert "has since been edited" in edited.stderr
    assert "The same command" not in edited.stderr
    assert_holds_exactly(client, model_name, log)


def test_equal_blocks_and_other_files_all_count(ingest, client, model_name):
    for rows in ("0.1,0\n" * ROWS, "0.1,0\n" * 5, "0.1,0\n0.1,1\n"):
        ingest("-", stdin="score,label\n" + rows)
    assert client.status(model_name)["observations"] == ROWS + 7


@pytest.mark.parametrize("interruption", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_is_finished_by_the_next(
    ingest, client, service, model_name, log, save, interruption
):
    reached, go_on = threading.Event(), threading.Event()

    def hold_the_third_batch(method, number):
        if (method, number) == ("POST", 3):  # The first asks for a checkpoint.
            reached.set()
            go_on.wait(60)

    with Proxy(service, hold_the_third_batch) as proxy:
        command = [sys.executable, "-m", "isocal", "ingest", model_name, save(log)]
        process = subprocess.Popen(
            [*command, "--url", proxy.url],
            stderr=subprocess.PIPE,
            text=True,
            # A shell starts background jobs with SIGINT ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        assert reached.wait(60)
        process.send_signal(interruption)
        _, errors = process.communicate()
        go_on.set()
        eventually(lambda: len(proxy.statuses("POST")) == 4)
    assert process.returncode != 0
    assert interruption == signal.SIGKILL or "16,384 of 30,000 rows" in errors
    assert counts(ingest(save(log), "--json")) == (ROWS - 3 * 8192, 3 * 8192)
    assert_holds_exactly(client, model_name, log)


def test_a_bad_last_row_sends_nothing_unless_it_is_skipped(ingest, client, model_name, log):
    text = log.to_csv(index=False) + "1.5,0\n"
    refused = ingest("-", stdin=text, status=1).stderr
    assert "line 30002, column 'pctr'" in refused
    assert "--skip-bad-rows\nNothing was sent." in refused
    assert client.status(model_name)["observations"] == 0

    skipped = ingest("-", "--skip-bad-rows", "--json", stdin=text)
    assert json.loads(skipped.stdout)["skipped"] == 1
    assert "Skipped 1 bad row:\n  line 30002" in skipped.stderr
    assert_holds_exactly(client, model_name, log)


def test_rows_are_checked_against_the_models_own_types(ingest, client, model_name):
    client.configure(model_name, score_type="logit")
    assert counts(ingest("-", "--json", stdin="score,label\n-3,0\n")) == (1, 0)


def test_a_service_with_a_key_and_a_low_limit(isocal, tmp_path, click_log, save):
    with Service(tmp_path, api_keys="secret:observe", max_rows=3000) as service:
        command = ["ingest", "ctr", save(click_log(13_000)), "--url", service.url, "--json"]
        assert "--api-key" in isocal(*command, status=1).stderr
        assert counts(isocal(*command, "--api-key", "secret", "--no-wait")) == (13_000, 0)
        assert counts(isocal(*command, "--api-key", "secret")) == (0, 13_000)


def test_the_route_reads_the_same_files_and_names_its_own_options(ingest, service, model_name):
    body = "Export\npctr;prediction;click\n0,1;0,2;yes\n".encode("utf-16")
    assert "--score-column NAME" in ingest("-", stdin=body, status=1).stderr
    path, headers = f"/v1/models/{model_name}/observations", {"Content-Type": "text/csv"}
    refused = service.http.post(path, content=body, headers=headers)
    assert "?score_column=NAME" in refused.json()["detail"]
    accepted = service.http.post(f"{path}?score_column=pctr", content=body, headers=headers)
    assert accepted.json()["accepted"] == 1
