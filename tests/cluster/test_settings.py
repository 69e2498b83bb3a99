import asyncio
from unittest.mock import MagicMock

from couchring.cluster import settings as module
from couchring.config.values import Config, Layer


def test_a_file_that_is_being_written_is_not_taken_up(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_FILE_STEADY_SECONDS", 0)
    config, ini = Config({"cluster": {"q": "3"}}), tmp_path / "local.ini"
    store = MagicMock(**{"note.return_value": None})
    peers = MagicMock(**{"siblings.return_value": []})
    settings = module.Settings(config, store, peers, MagicMock(), MagicMock())
    settings.started_from(ini, {})

    async def story():
        ini.write_text("")
        asyncio.get_running_loop().call_soon(ini.write_text, "[cluster]\nq = 5\n")
        await settings.follow_file()
        assert config.layer(Layer.FILE) == {"cluster": {"q": "3"}}
        await settings.follow_file()
        assert config.layer(Layer.FILE) == {"cluster": {"q": "5"}}

    asyncio.run(story())
