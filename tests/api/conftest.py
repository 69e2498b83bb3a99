import pytest


@pytest.fixture(params=["one node", "three nodes"])
def any_db(request):
    """A new database, for a test that must give the same answers on one node and on a cluster."""
    return request.getfixturevalue("db" if request.param == "one node" else "cluster_db")
