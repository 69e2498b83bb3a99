import pytest

from couchring.config.values import Config
from couchring.javascript.engine import JavaScript


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio", {"use_uvloop": True}


@pytest.fixture(scope="module")
async def js(anyio_backend):
    engine = JavaScript(Config())
    yield engine
    await engine.stop()


@pytest.fixture
async def limited():
    """An engine with little time and memory, and two workers for each program."""
    engine = JavaScript(
        Config(
            {
                "couchdb": {"os_process_timeout": "300"},
                "quickjs": {"memory_limit_bytes": str(8 << 20), "workers": "2"},
                "query_server_config": {"max_rows_per_document": "100"},
            }
        )
    )
    yield engine
    await engine.stop()
