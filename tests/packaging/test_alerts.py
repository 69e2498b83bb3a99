"""deploy/alerts.yml, run by promtool on what a real node reports."""

import json
import re
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.chaos.haproxy import tool
from tests.harness import ok
from tests.harness.program import ROOT

RULES = ROOT / "deploy/alerts.yml"

TROUBLES = {
    "NodeDown": {'up{job="couchring"': "0x60"},
    "PeerUnreachable": {'couchring_peer_up{peer="node2"': "0x60"},
    "WorkerDown": {'couchring_workers{state="down"': "1x60"},
    "NodeNotServing": {'couchring_node_state{state="serving"': "0x60"},
    "EtcdUnavailable": {"couchring_catalog_healthy{": "0x60"},
    "Problem": {'couchring_problems{kind="orphaned_copy"': "1x60"},
    "DiskFailed": {"couchring_disk_failed{": "1x60"},
    "DiskFilling": {"couchring_disk_free_bytes{": "1x60"},
    "QuorumsMissed": {'couchring_missed_quorums_total{kind="write"': "0+1x60"},
    "CopiesBehind": {'couchring_copies_behind{peer="node2"': "3x60"},
    "ServerErrors": {'couchring_responses_total{status="503"': "0+9x60"},
    "SlowDocuments": {'couchring_route_duration_seconds_bucket{kind="document_write",le="+Inf"': "9+9x60"},
    "ReplicationFailing": {'couchring_replication_jobs{state="crashing"': "1x60"},
}


@pytest.fixture(scope="module")
def sound(module_lab):
    """Each series of a sound node, without its closing brace, as it would be for an hour."""
    node = module_lab.cluster(2, {"cluster": {"n": 2}})[0]
    ok(node.create_db().put("a", json={}))
    node.http.get("/_up")
    series = {}
    for family in text_string_to_metric_families(node.http.get("/_node/_local/_prometheus").text):
        for sample in family.samples:
            labels = ",".join(f'{name}="{value}"' for name, value in sample.labels.items())
            series[f"{sample.name}{{{labels}"] = f"{sample.value:f}x60"
    # These two depend on the machine and the moment.
    series["couchring_disk_free_bytes{"] = series["couchring_disk_capacity_bytes{"]
    series['couchring_copies_behind{peer="node2"'] = "0x60"
    return series | {'up{job="couchring"': "1x60"}


def promtool(*words):
    done = subprocess.run(
        [tool("promtool", "prometheus"), *words], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr


def case(series, alert):
    used = set(re.findall(r"couchring_\w+|up", RULES.read_text()))
    inputs = [
        {"series": name + "," * (not name.endswith("{")) + 'instance="a"}', "values": values}
        for name, values in series.items()
        if name.partition("{")[0] in used
    ]
    expected = [{"labels": f'{{alertname="Couchring{alert}"}}', "value": 1}] if alert else []
    firing = {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "45m"}
    return {
        "interval": "1m",
        "input_series": inputs,
        "promql_expr_test": [firing | {"exp_samples": expected}],
    }


def test_a_sound_node_raises_no_alert_and_each_trouble_raises_its_own(sound, tmp_path):
    promtool("check", "rules", RULES)
    assert re.findall(r"alert: Couchring(\w+)", RULES.read_text()) == list(TROUBLES)
    cases = [case(sound, None), *(case(sound | changed, alert) for alert, changed in TROUBLES.items())]
    (tmp_path / "cases.json").write_text(json.dumps({"rule_files": [str(RULES)], "tests": cases}))
    promtool("test", "rules", tmp_path / "cases.json")
    # A kind of problem is listed only once there has been one.
    assert [alert for alert, changed in TROUBLES.items() if not changed.keys() <= sound.keys()] == ["Problem"]
