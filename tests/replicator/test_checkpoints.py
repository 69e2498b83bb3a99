from couchring.replicator.checkpoints import HistoryEntry, shared_history


def session(name, seq):
    return HistoryEntry(session_id=name, recorded_seq=f"{seq}-x", missing_checked=seq)


A, B, C = session("a", 10), session("b", 20), session("c", 30)


def test_equal_histories_are_kept_whole():
    assert shared_history([B, A], [B, A]) == [B, A]


def test_a_side_that_forgot_a_session_sets_both_back():
    assert shared_history([C, B, A], [B, A]) == [B, A]
    assert shared_history([B, A], [C, B, A]) == [B, A]
    assert shared_history([C, A], [B, A]) == [A]


def test_a_side_that_went_back_within_a_session_sets_both_back():
    earlier = session("b", 15)
    assert shared_history([B, A], [earlier, A]) == [earlier, A]
    assert shared_history([earlier, A], [B, A]) == [earlier, A]


def test_strangers_start_from_the_beginning():
    assert shared_history([A], [B]) == shared_history([A], []) == []
