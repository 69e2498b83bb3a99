"""The tables of keys in docs/configuration.md. Run this module to write them anew."""

import sys
from pathlib import Path

from couchring.config.ini import declare_all
from couchring.config.origins import default_text
from couchring.config.setting import DECLARED, FREE_SECTIONS, Setting

PAGE = Path(__file__).parents[2] / "docs" / "configuration.md"
_MARK = "tests.config.reference -->\n"


def settings() -> list[Setting]:
    """In the order of the source, since a purpose may build on the one before."""
    declare_all()
    modules = [sys.modules[name] for name in sorted(sys.modules) if name.startswith("couchring.config.")]
    named = [each for module in modules for each in vars(module).values() if isinstance(each, Setting)]
    return list(dict.fromkeys([*named, *DECLARED.values()]))


def _row(setting: Setting) -> str:
    default = default_text(setting)
    purpose = setting.purpose.replace("|", "\\|")
    if setting.also_in and setting.section != "chttpd_auth":
        purpose += " Also read in " + ", ".join(f"`[{name}]`" for name in setting.also_in) + "."
    return f"| `{setting.key}` | {default and f'`{default}`'} | {purpose} |\n"


def page() -> str:
    declared = settings()
    parts = [PAGE.read_text(encoding="utf-8").partition(_MARK)[0], _MARK]
    for section in sorted({each.section for each in declared} | FREE_SECTIONS.keys()):
        parts.append(f"\n### [{section}]\n")
        if section in FREE_SECTIONS:
            parts.append(f"\n{FREE_SECTIONS[section]}\n")
        if section == "chttpd_auth":
            parts.append("\nThese are also read in `[couch_httpd_auth]`.\n")
        if rows := [_row(each) for each in declared if each.section == section]:
            parts += ["\n| Key | Default | Meaning |\n|---|---|---|\n", *rows]
    return "".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
