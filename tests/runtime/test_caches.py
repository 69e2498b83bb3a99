"""What a full cache forgets."""

from couchring.runtime.caches import BoundedDict


def test_the_entry_that_was_set_longest_ago_makes_room():
    cache = BoundedDict(3)
    cache.update(a=1, b=2, c=3)
    cache["a"] = 4
    assert cache["b"] == 2
    cache["d"] = 5
    assert dict(cache) == {"c": 3, "a": 4, "d": 5}
