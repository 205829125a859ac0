from isocal import Calibrator
from tests.api.model import problem
from tests.api.pipelines import as_json, impressions


def test_fields_are_ranked_and_paged(model):
    model.configure()
    assert model.ok("GET", "/fields") == {"fields": [], "next_offset": None}
    batch = as_json(impressions(0, 30_000, has_fields=True))
    model.observe(**batch)

    report = model.ok("GET", "/fields")
    assert report == Calibrator().partial_fit(**batch).fields()
    assert [field["name"] for field in report["fields"]] == ["campaign", None]
    assert model.status()["field_values"] == {"campaign": 3}

    first = model.ok("GET", "/fields", params={"field": "campaign", "limit": 2})
    last = model.ok("GET", "/fields", params={"field": "campaign", "offset": first["next_offset"]})
    paged = [value for page in (first, last) for value in page["fields"][0]["values"]]
    assert (paged, last["next_offset"]) == (report["fields"][0]["values"], None)
    assert model.ok("GET", "/fields?field=")["fields"] == report["fields"][1:]
    assert "'site'" in problem(model.request("GET", "/fields?field=site"), 404)
