import numpy as np
import pytest

from tests.formats.reading import parquet, read, read_with_skipped, refusal

HEADER = "campaign,score,impressions,clicks\n"
A, B, C, D = "a,0.1,130,9\n", "b,0.2,70,12\n", "c,0.3,45,11\n", "d,0.4,25,8\n"


def assert_left_out(body, scores):
    assert "a row of totals" in refusal(body)
    assert read_with_skipped(body, skip_bad_rows=True)[0]["scores"] == scores


@pytest.mark.parametrize(
    "caption", ["Total: Account", "All campaigns", "Gesamtergebnis", "合计", "Yhteensä", "", "--"]
)
def test_a_total_is_found_however_it_is_worded(caption):
    total = f"{caption},0.135,200,21\n"
    assert_left_out(HEADER + A + B + total, [0.1, 0.2])
    assert_left_out(HEADER + total + A + B, [0.1, 0.2])


def test_subtotals_and_several_totals():
    body = f"{A}{B},0.135,200,21\n{C}{D},0.34,70,19\n,0.19,270,40\nTotal: Account,0.2,999,50\n"
    assert_left_out(HEADER + body, [0.1, 0.2, 0.3, 0.4])


def test_joined_reports_each_have_a_total():
    report = f"{HEADER}{A}{B}Razem,0.135,200,21\n"
    assert_left_out(report * 2, [0.1, 0.2] * 2)


def test_a_total_with_no_caption_in_a_typed_file():
    columns = {"score": [0.1, 0.2, 0.135], "impressions": [130, 70, 200], "clicks": [9, 12, 21]}
    assert_left_out(parquet(columns), [0.1, 0.2])
    assert len(read(parquet(columns), keep_totals=True)["scores"]) == 3


def test_a_total_far_below_the_first_block():
    body = HEADER + A * 200_000 + f",0.1,{130 * 200_000},{9 * 200_000}\n"
    assert refusal(body, max_rows=10**6).startswith("line 200002")


def test_subtotals_that_cannot_all_be_told_are_refused_even_when_skipping():
    on_top = f"{HEADER}Brand,0.135,200,21\n{A}{B}Other,0.34,70,19\n{C}{D}"
    rolled_up = f"{HEADER}{A}{C}{B}{D}x,0.135,200,21\ny,0.34,70,19\n,0.19,270,40\n"
    for body in (on_top, rolled_up):
        assert "remove all totals" in refusal(body, skip_bad_rows=True)


@pytest.mark.parametrize(
    "last", ["Average,0.2,0.33", "Keskiarvo,0.2,0.333", "All,0.2,1", "Σ,0.6,1"]
)
def test_a_summary_of_single_impressions(last):
    assert_left_out(f"id,score,label\nu,0.1,0\nv,0.2,0\nw,0.3,1\n{last}", [0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    "rows",
    [
        A + B + "Total Wine,0.15,80,3\n",
        A + "All,0.2,70,12\n",
        A + A + A,
        "a,0.1,10,1\nb,0.2,10,2\nc,0.4,20,3\n",
        "a,0.1,1,0\nb,0.1,0,1\nc,0.1,1,1\n",
    ],
)
def test_data_is_not_taken_for_a_total(rows):
    assert len(read(HEADER + rows)["scores"]) == rows.count("\n")


def test_random_small_counts_do_not_add_up_to_totals():
    rng = np.random.default_rng(0)
    for _ in range(300):
        rows = [
            f"c{rng.integers(5)},{rng.random():.3f},{shown},{rng.binomial(shown, 0.05)}\n"
            for shown in rng.integers(1, 30, 30)
        ]
        assert len(read(HEADER + "".join(rows))["scores"]) == 30


def test_a_small_subtotal_among_the_data():
    assert_left_out(HEADER + "a,0.1,10,1\nb,0.1,10,0\nVälisumma,0.1,20,1\n" + C, [0.1, 0.1, 0.3])


def test_clickhouses_totals_have_a_score_of_zero():
    assert_left_out("score,impressions,clicks\n0.1,130,9\n0.2,70,12\n\n0,200,21\n", [0.1, 0.2])


def test_a_last_row_of_rounded_means():
    assert_left_out(HEADER + A + B + C + "Average,0.2,82,11\n", [0.1, 0.2, 0.3])
