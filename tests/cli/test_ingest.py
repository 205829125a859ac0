import hashlib
import json
import signal
import subprocess
import sys
import threading

import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import IsotonicRegression

from isocal import Client
from isocal.calibration.inputs.observations import Observations
from tests.bids import bids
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


def test_a_log_with_too_many_segments_sends_nothing(ingest, client, model_name, click_log, save):
    client.observe(model_name, [0.1], [0], segments="old")
    log = click_log(20_000).assign(segment=[f"s{row // 2}" for row in range(20_000)])
    refused = ingest(save(log), status=1).stderr
    assert "--field-column" in refused
    assert "Nothing was sent." in refused
    assert client.status(model_name)["observations"] == 1


@pytest.mark.slow
def test_a_log_with_too_many_exact_scores_sends_nothing(isocal, tmp_path, click_log, save):
    log = click_log(44_000)
    with Service(tmp_path, max_exact_cells=30_000) as service, Client(service.url) as client:
        client.configure("ctr", method="isotonic", binning="exact")

        def ingest(rows, status=0):
            return isocal(
                "ingest", "ctr", save(rows), "--url", service.url, "--json", status=status
            )

        assert "Nothing was sent." in ingest(log, status=1).stderr
        assert counts(ingest(log[:20_000])) == (20_000, 0)
        assert counts(ingest(log[:20_000])) == (0, 20_000)
        for _ in range(2):
            assert "Nothing was sent." in ingest(log[20_000:], status=1).stderr
        assert client.status("ctr")["observations"] == 20_000


def test_after_a_rewind_a_corrected_log_can_be_sent(ingest, client, model_name, log, save):
    ingest(save(log[:100]))
    wrong = log[100:].copy()
    wrong.loc[15_000:, "click"] = 1
    checkpoint = json.loads(ingest(save(wrong), "--json").stdout)["checkpoint"]
    client.rewind(model_name, checkpoint)
    assert counts(ingest(save(log[100:]), "--json")) == (ROWS - 100, 0)
    assert_holds_exactly(client, model_name, log)


def test_each_file_of_a_folder_counts_once(ingest, client, model_name, log, save, tmp_path):
    assert counts(ingest(save(log[:500], "b.csv"), "--json")) == (500, 0)
    save(log[500:900], "a.csv")
    save(log[:500], "c.csv")
    assert counts(ingest(tmp_path, "--json")) == (900, 500)
    assert counts(ingest(*sorted(tmp_path.iterdir()), "--json")) == (0, 1400)


def send_as_the_first_release(client, model, columns):
    """Its keys, for a log of whole blocks. `columns` are as it read them."""
    rows = Observations.from_columns(**columns)
    blocks = [rows[start : start + 8192] for start in range(0, len(rows), 8192)]
    history = hashlib.sha256(blocks[0].fingerprint())
    for block in blocks:
        body = json.dumps(block.to_columns(), default=lambda array: array.tolist())
        headers = {"Idempotency-Key": f"ingest-{history.hexdigest()[:32]}:0"}
        headers["Content-Type"] = "application/json"
        path = f"/v1/models/{model}/observations"
        client._http.post(path, content=body, headers=headers).raise_for_status()
        history.update(block.fingerprint())


@pytest.mark.parametrize("respelt_from", [0, 9000, ROWS])
def test_what_the_first_release_sent_is_not_counted_again(
    ingest, client, model_name, log, save, respelt_from
):
    log["segment"] = ["7" if row < respelt_from else "101.0" for row in range(ROWS)]
    sent = log[: 2 * 8192]
    columns = {"scores": sent.pctr, "labels": sent.click, "segments": sent.segment}
    send_as_the_first_release(client, model_name, columns)
    result = ingest(save(log), "--json")
    assert counts(result) == (ROWS - len(sent), len(sent))
    assert ("read in another way" in result.stderr) == (respelt_from < len(sent))
    assert counts(ingest(save(log), "--json")) == (0, ROWS)
    assert client.status(model_name)["observations"] == ROWS


def test_a_log_is_known_again_when_fields_are_added(ingest, log, save):
    path = save(log.assign(site="a"))
    ingest(path)
    assert counts(ingest(path, "--field-column", "site", "--json")) == (0, ROWS)


def test_a_log_too_long_to_keep_on_disk_is_read_again(
    ingest, client, model_name, log, save, monkeypatch
):
    monkeypatch.setattr("isocal.cli.spool._MAX_BYTES", 1000)
    ingest(save(log))
    assert_holds_exactly(client, model_name, log)


def test_a_flag_given_twice_is_refused(ingest):
    twice = ["--segment-column", "campaign", "--segment-column", "device"]
    assert "--field-column" in ingest("-", *twice, stdin="", status=2).stderr
    twice = ["--score-column", "p", "--score-column", "q"]
    assert "more than once" in ingest("-", *twice, stdin="", status=2).stderr


def test_labels_that_are_a_guess_get_a_warning(ingest, log, save):
    log["click"] = (log.pctr > 0.5) * 1
    assert "classifier's guess" in ingest(save(log)).stderr


def test_large_pieces_line_up_with_any_earlier_run(ingest, client, model_name, click_log, save):
    log = click_log(140_000)
    sent = 5 * 8192
    columns = {"scores": log.pctr[:sent], "labels": log.click[:sent]}
    send_as_the_first_release(client, model_name, columns)
    for rows in (70_001, 140_000, 140_000):
        assert counts(ingest(save(log[:rows]), "--json", "--no-wait")) == (rows - sent, sent)
        sent = rows
    assert client.status(model_name)["observations"] == len(log)


def test_a_log_with_fields_that_the_model_has_no_room_for_sends_nothing(
    ingest, client, model_name, log, save
):
    client.observe(
        model_name, **bids(500) | {"fields": {f"f{n}": "a" for n in range(32)}}, wait=True
    )
    path = save(log[:500].assign(site="a", f0="b"))
    assert "Nothing was sent." in ingest(path, "--field-column", "site", status=1).stderr
    assert counts(ingest(path, "--field-column", "f0", "--json")) == (500, 0)


def test_rows_that_the_guard_holds_are_not_said_to_be_in_the_curve(
    ingest, client, model_name, click_log, save
):
    client.configure(model_name)
    log = click_log(60_000)
    assert json.loads(ingest(save(log[:40_000]), "--json").stdout)["held"] == 0
    result = ingest(save(log[40_000:].assign(click=0)), "--json")
    assert json.loads(result.stdout)["held"] == client.status(model_name)["health"]["held"] > 0
    assert f"isocal accept {model_name}" in result.stderr


def report(*rows):
    return "\n".join(["date,segment,pcvr,impressions,conversions", *rows])


def warned(result):
    return " ".join(json.loads(result.stdout)["warnings"])


def test_a_report_that_restates_a_day_gets_a_warning(ingest, client, model_name):
    def send(*rows):
        return warned(ingest("-", "--json", stdin=report(*rows)))

    assert send("2025-03-03,fr,0.1,100,9") == ""
    before = client.checkpoint(model_name)
    assert send("2025-03-04,fr,0.1,90,2") == send("2025-03-04,fr,0.1,90,2") == ""
    assert send("2025-03-04,de,0.1,90,2") == send("2025-03-04,fr,0.1,0,1") == ""
    later = "2025-03-04,fr,0.11,100,10", "2025-03-05,fr,0.1,100,3"
    assert "overlaps one that was ingested before, on 2025-03-04." in send(*later)
    client.rewind(model_name, before)
    assert send(*later) == ""
    assert client.status(model_name)["observations"] == 300


def test_logs_of_other_servers_do_not_restate_each_other(ingest, log, save):
    log = log[:3000].assign(ts=1741046400 + 60 * (log.index[:3000] // 2))
    assert (
        warned(ingest(save(log[::2]), "--json")) == warned(ingest(save(log[1::2]), "--json")) == ""
    )
    restated = log[1000::2].assign(click=lambda rows: rows.click | (rows.index % 50 == 0))
    assert "overlaps" in warned(ingest(save(restated), "--json"))


@pytest.mark.parametrize(("name", "is_warned"), [("export-{}.csv", True), ("part-{}.csv", False)])
def test_two_exports_of_a_day_in_one_folder(ingest, tmp_path, name, is_warned):
    (tmp_path / name.format(1)).write_text(report("2025-03-04,fr,0.1,90,2"))
    (tmp_path / name.format(2)).write_text(report("2025-03-04,fr,0.1,100,10"))
    assert ("overlap" in warned(ingest(tmp_path, "--json"))) == is_warned


def test_a_log_is_known_again_when_its_hours_and_zone_are_read(ingest, client, model_name):
    columns = {"scores": [0.1], "labels": [0], "timestamps": [1741046400]}
    send_as_the_first_release(client, model_name, columns)
    text = "date,hour,score,label\n2025-03-04,9,0.1,0"
    result = ingest("-", "--json", "--time-zone", "Europe/Paris", stdin=text)
    assert counts(result) == (0, 1)
    assert "read in another way" in result.stderr
