from msgspec.structs import astuple

from couchring.config.origins import describe_settings
from couchring.config.setting import DECLARED
from couchring.config.values import Config, Layer


def described(file=None, cluster=None, node=None, facts=None):
    config = Config(file)
    config.replace(Layer.CLUSTER, cluster or {})
    config.replace(Layer.NODE, node or {})
    found = {(each.section, each.key): each for each in describe_settings(config, facts or {})}
    for place, each in found.items():
        if place in DECLARED and each.value:
            assert DECLARED[place].parse(each.value) == config[DECLARED[place]]
    return found


def test_the_highest_source_wins_and_the_others_are_listed():
    found = described({"cluster": {"q": "4"}}, {"cluster": {"q": "6", "n": "5"}})
    assert [astuple(each) for each in found["cluster", "q"].given[:2]] == [
        ("file", "cluster", "4"),
        ("cluster", "cluster", "6"),
    ]
    assert [found["cluster", key].source for key in "qnw"] == ["file", "cluster", "default"]


def test_an_empty_value_hides_those_below_and_an_older_section_counts():
    found = described(
        {"cluster": {"q": "7"}, "couch_httpd_auth": {"timeout": "9"}}, node={"cluster": {"q": ""}}
    )
    assert found["cluster", "q"].source == "default"
    assert (found["chttpd_auth", "timeout"].value, found["chttpd_auth", "timeout"].source) == ("9", "file")
    assert ("couch_httpd_auth", "timeout") not in found


def test_a_key_with_no_effect_is_marked():
    found = described({"cluster": {"qq": "1"}, "vendor": {"shop": "x"}})
    assert (found["cluster", "qq"].known, found["vendor", "shop"].known) == (False, True)


def test_what_the_command_line_says_is_not_put_down_to_the_file():
    facts = {"couchdb": {"database_dir": "/data"}}
    setting = described(facts, facts=facts)["couchdb", "database_dir"]
    assert (setting.source, setting.known) == ("start", True)
