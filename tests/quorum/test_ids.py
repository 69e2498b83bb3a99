from random import Random
from uuid import RFC_4122, UUID

import pytest

from couchring.config.values import Config
from couchring.quorum.ids import Ids
from couchring.runtime.environment import Environment


def first_id(**settings):
    return Ids(Config({"uuids": settings}), Environment(now=lambda: 1.5, random=Random(1))).new()


@pytest.mark.parametrize("version", [4, 7])
def test_every_format_writes_the_same_uuid(version):
    algorithm = f"uuid_v{version}"
    uuid = UUID(first_id(algorithm=algorithm))
    assert (uuid.version, uuid.variant) == (version, RFC_4122)
    assert first_id(algorithm=algorithm) == uuid.hex
    assert first_id(algorithm=algorithm, format="rfc9562") == str(uuid)
    short = first_id(algorithm=algorithm, format="base_36")
    assert (len(short), int(short, 36)) == (25, uuid.int)


def test_version_7_begins_with_the_milliseconds():
    assert int(first_id(algorithm="uuid_v7")[:12], 16) == 1500
