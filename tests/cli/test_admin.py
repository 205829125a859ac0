"""`configure`, and the commands of `admin`."""

import json

from tests.api.pipelines import late_clicks, two_holds


def test_configure_changes_only_the_fields_that_are_given(isocal, client, model_name):
    def configure(*flags):
        config = json.loads(isocal("configure", model_name, "--json", *flags).stdout)["config"]
        assert config == client.status(model_name)["config"]
        return config["method"], config["half_life"], config["increasing"], config["segment_order"]

    assert configure() == ("auto", None, True, [])
    assert configure("--method", "trend", "--half-life", 60) == ("trend", 60, True, [])
    order = ("--segment-order", '[["a", "b"]]')
    assert configure("--decreasing", *order) == ("trend", 60, False, [["a", "b"]])
    assert configure("--half-life", "default", "--increasing") == (
        "trend",
        None,
        True,
        [["a", "b"]],
    )
    assert configure("--reset", "--half-life", 5) == ("auto", 5, True, [])
    assert configure("--label-type", "real") == ("smooth", 5, True, [])
    assert "half_life" in isocal("configure", model_name, "--half-life", "NaN", status=1).stderr


def test_a_model_is_pinned_rewound_and_deleted(isocal, client, model_name):
    def served():
        return client.predict(model_name, [0.5])[0]

    client.configure(model_name, method="isotonic")
    for label in (0, 1):
        client.observe(model_name, [0.5], [label], wait=True)
    assert f"isocal rewind {model_name} --version 2" in isocal("checkpoint", model_name).stdout
    client.observe(model_name, [0.5] * 2, [1, 1], wait=True)

    isocal("pin", model_name, 1)
    assert served() == 0
    isocal("release", model_name)
    assert served() == 0.75
    isocal("pin", model_name, "--version", 3)
    words = isocal("rewind", model_name, "--version", 2).stdout
    assert "pin on version 3 is released" in words
    assert served() == 0.5
    isocal(*words.partition("To undo this: isocal ")[2].split())
    assert served() == 0.75
    first = client.versions(model_name)["versions"][-1]["created_at"]
    reply = json.loads(isocal("rewind", model_name, "--to", first, "--json").stdout)
    assert (reply["restored_version"], served()) == (1, 0)

    assert "not a checkpoint" in isocal("rewind", model_name, 99, status=1).stderr
    isocal("rewind", model_name, status=2)
    isocal("pin", model_name, status=2)
    assert "holds nothing back" in isocal("accept", model_name).stdout
    client.observe(model_name, [0.5] * 2, [0, 1], segments=["a", "b"])
    isocal("delete", model_name, "--segment", "a")
    assert [segment["name"] for segment in client.segments(model_name)] == ["b"]
    isocal("delete", model_name)
    assert "no model" in isocal("delete", model_name, status=1).stderr


def test_one_hold_is_shown_and_accepted(isocal, client, model_name):
    for batch in two_holds():
        client.observe(model_name, **batch, wait=True)
    assert "segment 'it', campaign 'small'" in isocal("inspect", model_name).stdout
    assert "go together" in isocal("accept", model_name, "--field", "campaign", status=1).stderr
    assert "still holds" in isocal("accept", model_name, "--segment", "it").stdout
    assert client.status(model_name)["health"]["segments"] == []
    words = isocal("accept", model_name, "--field", "campaign", "--value", "small").stdout
    assert "holds nothing back" in words


def test_delays_are_shown_and_inherited_and_a_field_is_deleted(isocal, client, model_name):
    medians, heir = {"c1": 60, "c2": 600, "c3": 60}, f"{model_name}-heir"
    for batch in late_clicks([4000] * 60, has_fields=True, medians=medians):
        client.observe(model_name, **batch)
    isocal("inherit", heir, "--from", model_name)
    assert client.status(heir)["delay"]
    assert "no model 'nobody'" in isocal("inherit", heir, "--from", "nobody", status=1).stderr

    lines = isocal("inspect", model_name, "--field", "campaign").stdout.splitlines()
    for value in client.fields(model_name, "campaign")["fields"][0]["values"]:
        (line,) = (line for line in lines if line.startswith(value["value"]))
        assert f"median {value['delay']['median_seconds']:,.0f} s" in line

    isocal("delete", model_name, "--field", "campaign", "--segment", "fr", status=2)
    isocal("delete", model_name, "--field", "campaign")
    assert client.status(model_name)["field_values"] == {}
    assert "no data" in isocal("delete", model_name, "--field", "campaign", status=1).stderr
