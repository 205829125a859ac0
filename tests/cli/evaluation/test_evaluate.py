import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from sklearn.metrics import brier_score_loss, log_loss

from isocal import Calibrator


def test_figures_are_on_rows_not_yet_seen(evaluate, click_log):
    log = click_log(10_000)
    found = evaluate(log)
    assert list(found["results"]) == ["raw", "auto", "isotonic", "trend", "smooth"]
    assert (found["rows"], found["scored_rows"]) == (10_000, 8000)

    calibrator, predictions = Calibrator(), []
    for start in range(0, 10_000, 2000):
        batch = log[start : start + 2000]
        predictions += calibrator.predict(batch.pctr).tolist()
        calibrator.partial_fit(batch.pctr, batch.click)
    labels = log.click[2000:]
    for name, values in (("raw", log.pctr[2000:]), ("auto", predictions[2000:])):
        figures = found["results"][name]
        assert figures["log_loss"] == pytest.approx(log_loss(labels, values))
        assert figures["brier"] == pytest.approx(brier_score_loss(labels, values))
        assert figures["predicted_over_observed"] == pytest.approx(sum(values) / sum(labels))
    for group in found["results"]["raw"]["reliability"]:
        test = binomtest(round(group["observed"] * group["weight"]), round(group["weight"]))
        wilson = test.proportion_ci(method="wilson")
        assert (group["low"], group["high"]) == pytest.approx(wilson, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("truth", "flags", "sentence"),
    [
        (0.5, ["--method", "auto"], "Calibrating helps: on 8,000 rows"),
        (1, ["--method", "auto"], "Calibrating makes no clear difference"),
        (1, ["--method", "isotonic", "--decreasing"], "Calibrating does not help"),
    ],
)
def test_a_sentence_says_whether_calibrating_helps(isocal, click_log, save, truth, flags, sentence):
    result = isocal("evaluate", save(click_log(10_000, truth)), "--batches", 5, *flags)
    assert sentence in result.stdout
    assert re.search(r"^raw +0\.\d+", result.stdout, re.MULTILINE)


def test_counts_give_the_figures_of_the_rows_that_they_sum(evaluate):
    rng = np.random.default_rng(0)
    scores = rng.uniform(0.1, 0.5, 100).round(3)
    clicks = rng.binomial(20, scores / 2)
    counts = pd.DataFrame({"score": scores, "impressions": 20, "clicks": clicks})
    labels = (np.arange(20) < clicks[:, None]).ravel()
    rows = pd.DataFrame({"score": scores.repeat(20), "label": labels})
    of_counts, of_rows = (
        evaluate(log, "--method", "isotonic")["results"]["isotonic"] for log in (counts, rows)
    )
    for figure in ("log_loss", "brier", "gain", "gain_margin"):
        assert of_counts[figure] == pytest.approx(of_rows[figure])


def test_weights_and_the_sampling_rate_count(evaluate, click_log):
    log = click_log(1000).assign(weight=np.tile([1, 3], 500))
    found = evaluate(log, "--method", "isotonic", "--negative-sampling-rate", 0.1)
    later = log[200:]
    weights = later.weight * np.where(later.click, 1, 10)
    expected = log_loss(later.click, later.pctr, sample_weight=weights)
    assert found["results"]["raw"]["log_loss"] == pytest.approx(expected)


def test_segments_get_their_own_curves(evaluate, click_log):
    log = click_log(10_000, truth=np.tile([0.2, 1.8], 5000)).assign(site=["a", "b"] * 5000)
    assert evaluate(log, "--method", "auto", "--segment-column", "site")["effect"] == "helps"
    assert evaluate(log, "--method", "auto")["effect"] == "unclear"


def test_other_types_of_score_and_label(evaluate, click_log, tmp_path):
    log, report = click_log(5000), ["--report", tmp_path / "report.html"]
    as_logits = log.assign(pctr=np.log(log.pctr / (1 - log.pctr)))
    raw = evaluate(as_logits, "--score-type", "logit", *report)["results"]["raw"]
    assert raw["log_loss"] == pytest.approx(log_loss(log.click[1000:], log.pctr[1000:]))
    found = evaluate(as_logits, "--score-type", "real", *report)
    assert (found["baseline"], found["method"], found["effect"]) == ("average", "smooth", "helps")
    found = evaluate(log.assign(click=log.pctr + 3), "--label-type", "real", *report)
    assert found["results"]["raw"]["squared_error"] == pytest.approx(9)


@pytest.mark.parametrize("column", ["pctr", "click"])
def test_a_sorted_log_is_pointed_out(evaluate, click_log, column):
    log = click_log(500)
    assert evaluate(log, "--method", "isotonic")["warnings"] == []
    assert "sorted" in evaluate(log.sort_values(column), "--method", "isotonic")["warnings"][0]


@pytest.mark.parametrize("rows", ["0.1,0\n0.2,1\n", "0,0\n" * 50, "1,1\n" * 50])
def test_tiny_and_constant_logs_still_get_a_report(isocal, tmp_path, rows):
    report = tmp_path / "report.html"
    isocal("evaluate", "-", "--batches", 3, "--report", report, stdin="score,label\n" + rows)
    assert report.read_text().count("<svg") == 3


def test_the_report_is_self_contained_and_treats_names_as_text(isocal, click_log, save, tmp_path):
    report, log = tmp_path / "report.html", save(click_log(2000), "<img src=x>$name.csv")
    result = isocal("evaluate", log, "--batches", 4, "--report", report)
    page = report.read_text()
    assert result.stdout.splitlines()[-1] in page
    assert "&lt;img src=x&gt;$name.csv" in page
    assert not re.search(r"<img|<script|https?:|url\(|nan", page)


@pytest.mark.parametrize(
    ("text", "flags", "status", "message"),
    [
        ("score,label\n", [], 1, "has 0 rows"),
        ("score,label,weight\n0.1,0,0\n0.2,1,0", [], 1, "too few rows have any weight"),
        ("score,label,date\n0.1,0,1/2/2024", [], 1, "--date-order dmy or --date-order mdy"),
        ("score,label,time\n0.1,0,noon", [], 1, "--timestamp-column ''"),
        ("score,label\n-3,0", [], 1, "--score-type"),
        ("score,label\n0.1,0\n0.2,1", ["--half-life", 60], 2, "needs timestamps"),
        ("score,label\n0.1,0\n0.2,1", ["--label-window", 60], 2, "needs timestamps"),
        ("", ["--segment-column", "a", "--segment-column", "b"], 2, "--field-column"),
        ("", ["--half-life", -1], 2, "--half-life"),
        ("", ["--encoding", "klingon"], 2, "--encoding"),
        ("", ["--delimiter", "::"], 2, "one character"),
        ("", ["--method", "auto", "--score-type", "real"], 2, "'auto' needs"),
        ("", ["--report", "no/such/folder/report.html"], 2, "no folder"),
    ],
)
def test_mistakes_get_a_message_and_an_exit_status(isocal, text, flags, status, message):
    assert message in isocal("evaluate", "-", *flags, stdin=text, status=status).stderr


def test_a_log_that_needs_calibrating_and_one_that_does_not(isocal, data_dir):
    def effect(name):
        command = ["evaluate", data_dir / name, "--method", "auto", "--batches", 10, "--json"]
        return json.loads(isocal(*command).stdout)["effect"]

    assert effect("ipinyou_3358_selected.csv.gz") == "helps"
    assert effect("fte_games.csv.gz") != "hurts"


@pytest.mark.parametrize("flags", [[], ["--no-guard"]])
def test_each_method_predicts_as_a_calibrator_of_its_own_would(evaluate, click_log, flags):
    sites, slots = np.tile(["a", "b"], 3000), np.tile(["x", "y", "z"], 2000)
    log = click_log(6000, np.where(sites == "a", 0.3, 1.5)).assign(site=sites, segment=slots)
    found = evaluate(log, "--field-column", "site", *flags)
    for method in ("auto", "isotonic", "trend", "smooth"):
        calibrator, predictions = Calibrator(method, guard=False if flags else None), []
        for batch in (log[start : start + 1200] for start in range(0, 6000, 1200)):
            names = {"segments": batch.segment, "fields": batch[["site"]]}
            predictions += calibrator.predict(batch.pctr, **names).tolist()
            calibrator.partial_fit(batch.pctr, batch.click, **names)
        expected = brier_score_loss(log.click[1200:], predictions[1200:])
        assert found["results"][method]["brier"] == pytest.approx(expected, rel=1e-5)


def test_sampled_impressions_are_restored(evaluate, click_log):
    log = click_log(1000)
    found = evaluate(log, "--method", "auto", "--impression-sampling-rate", 0.1)["results"]["raw"]
    assert found["predicted_over_observed"] == pytest.approx(
        10 * log.pctr[200:].sum() / log.click[200:].sum()
    )


def test_scores_with_no_skill_are_pointed_out(evaluate, click_log):
    log = click_log(10_000)
    found = evaluate(log.assign(pctr=log.pctr[::-1].to_numpy()), "--method", "auto")
    assert found["effect"] == "helps"
    assert "A constant, the average label so far, does as well" in found["warnings"][0]
    assert "--decreasing" in evaluate(log.assign(pctr=1 - log.pctr))["warnings"][0]
    assert evaluate(log.assign(pctr=1 - log.pctr), "--decreasing")["warnings"] == []


def test_a_constant_does_as_well_on_a_real_log_with_no_skill(isocal, data_dir):
    command = ["evaluate", data_dir / "open_bandit.csv.gz", "--method", "auto", "--batches", 10]
    assert "A constant" in isocal(*command).stdout


@pytest.mark.parametrize("column", ["pctr", "click"])
def test_a_classifiers_guess_is_pointed_out(evaluate, click_log, column):
    log = click_log(2000).assign(pctr=lambda log: log.pctr**0.3)
    found = evaluate(log.assign(**{column: (log.pctr > 0.5) * 1}), "--method", "auto")
    assert "looks like a classifier's guess" in found["warnings"][0]


@pytest.mark.parametrize("hold_ends_in_its_batch", [False, True])
def test_the_guards_holds_are_told(evaluate, click_log, hold_ends_in_its_batch):
    log = click_log(50_000).assign(timestamp=1_700_000_000 + np.arange(50_000) // 10)
    assert evaluate(log, "--method", "auto")["holds"] == []
    broken = log.index[31_000:33_000] if hold_ends_in_its_batch else log.index[36_000:41_000]
    log.loc[broken, "click"] = 1 - log.click
    found = evaluate(log, "--method", "auto")
    (hold,) = found["holds"]
    assert hold["first_row"] == 30_001
    assert ("is usual" in hold["reason"]) != hold_ends_in_its_batch
    assert "The guard held data aside between rows 30,001 and" in found["warnings"][0]
    assert evaluate(log, "--method", "auto", "--no-guard")["holds"] == []
