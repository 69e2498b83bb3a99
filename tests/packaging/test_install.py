"""What a user installs is whole: a node runs from it, away from this checkout and its tools."""

import subprocess
import sys

import pytest

from tests.harness import Node, ok
from tests.harness.program import COUCHRING, ROOT

STATIC = ROOT / "couchring/dashboard/static"
PRINT_LEVELDB = "from couchring.storage.disk import LEVELDB_VERSION; print(LEVELDB_VERSION)"


class Installed(Node):
    def __init__(self, lab, program):
        super().__init__(lab.group, lab.new_directory(), "installed", None)
        self._program = program
        del self.environment["PYTHONPATH"]

    def _serve(self):
        return [str(self._program), *super()._serve()[len(COUCHRING) :]]


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    """Of a new environment, which gets no dependency but those that the package declares."""
    directory = tmp_path_factory.mktemp("venv")
    run(sys.executable, "-m", "venv", "--without-pip", directory)
    return directory / "bin"


def pip(scripts, *words):
    run(sys.executable, "-m", "pip", "--python", scripts / "python", *words)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_node_runs_from_an_installed_package(lab, scripts, source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("couchring-*.whl")
    if (scripts / "couchring").exists():
        pip(scripts, "uninstall", "--yes", "couchring")
    pip(scripts, "install", "--no-compile", package)

    node = lab.own(Installed(lab, scripts / "couchring")).start()
    db = node.create_db()
    view = {"map": "function (doc) { emit(doc.kind, doc.n); }", "reduce": "(keys, values) => sum(values)"}
    db.save_all([{"_id": "_design/a", "views": {"n": view}}, *({"kind": "é", "n": n} for n in (1, 2))])
    assert ok(db.get("_design/a/_view/n?group=true"))["rows"] == [{"key": "é", "value": 3}]
    assert "couchring_build_info" in node.http.get("/_node/_local/_prometheus").text
    assert "<html" in node.client().get("/_utils/").text
    for file in (file for file in STATIC.rglob("*") if file.is_file()):
        assert node.http.get(f"/_utils/{file.relative_to(STATIC)}").status_code == 200, file


def test_plyvel_built_against_the_systems_leveldb_shares_data_with_its_wheel(
    lab, scripts, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    node, written = lab.own(Installed(lab, scripts / "couchring")), []
    for build in ("--prefer-binary", "--no-binary=plyvel", "--prefer-binary"):
        pip(scripts, "uninstall", "--yes", "plyvel")
        pip(scripts, "install", "--no-compile", build, ROOT)
        version = subprocess.check_output([scripts / "python", "-c", PRINT_LEVELDB], text=True).strip()
        assert version != "1.22" or build == "--prefer-binary"
        node.start()
        assert ("delays requests while it compacts" in node.unread_log()) == (version == "1.22")
        if not written:
            ok(node.http.put("/kept"))
        written.append(f"{len(written)} {'squeezes well ' * 500}")
        ok(node.http.put(f"/kept/{len(written)}", json={"text": written[-1]}))
        # A start turns LevelDB's log into a compressed table.
        node.restart()
        rows = ok(node.http.get("/kept/_all_docs?include_docs=true"))["rows"]
        assert [row["doc"]["text"] for row in rows] == written
        node.stop()
        assert "Traceback" not in node.unread_log()
