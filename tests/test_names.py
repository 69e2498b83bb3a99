import re
from collections import Counter
from pathlib import Path

import couchring


def test_no_public_class_name_is_used_twice():
    sources = (path.read_text(encoding="utf-8") for path in Path(couchring.__file__).parent.rglob("*.py"))
    uses = Counter(name for text in sources for name in re.findall(r"^class ([A-Z]\w*)", text, re.MULTILINE))
    assert "Node" in uses
    assert [name for name, count in uses.items() if count > 1] == []
