from couchring.config.origins import default_text
from tests.config import reference


def test_the_manual_lists_every_key_as_it_is_declared():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), (
        "run python -m tests.config.reference"
    )


def test_each_default_in_the_manual_can_be_typed_in():
    texts = {setting: default_text(setting) for setting in reference.settings()}
    assert [each.key for each, text in texts.items() if text and each.parse(text) != each.default] == []
