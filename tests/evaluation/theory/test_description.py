import json


def test_describe_draws_the_drift(cpet):
    env = "CPETLB-Drifting-v0(drift='trend', drift_size=2, day=50, uptake_drift=0.25)"
    status, out, _ = cpet("describe", env)
    assert status == 0
    assert "a day is 50 pulls" in out
    assert "25.0% of users miss" in out
    assert f"2 |{' ' * 25}{'*' * 31}" in out
    drift = json.loads(cpet("describe", env, "--json")[1])["drift"]
    assert (drift["kind"], drift["levels"][14], drift["levels"][-1]) == ("trend", 1, 2)


def test_a_world_that_stands_still_has_no_drift(cpet):
    assert "Drift" not in cpet("describe", "CPETLB-Compliance-v0")[1]
    assert "0 |****" in cpet("describe", "CPETLB-Drifting-v0(drift_size=0)")[1]
