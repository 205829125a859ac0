"""`configure`, and the commands of `admin`."""

import json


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
