from couchring.handoff.translation.seqmap import (
    MAX_PAIRS,
    Piece,
    SeqMap,
    extended,
    inherit,
    known_through,
    translate,
)
from couchring.storage.records import Line

ALL, LOW, HIGH = (0, 99), (0, 49), (50, 99)
FIRST, SECOND = Line(1, 0), Line(2, 30)


def ours(seq_maps, line, seq, span=ALL):
    parts = translate(seq_maps, Piece(*span, line, seq))
    return parts and [(part, seq) for part, seq, _ in parts]


def test_a_position_maps_to_the_last_pair_that_it_has_passed():
    seq_maps = [SeqMap(ALL, [FIRST], [(10, 7), (20, 19)])]
    assert [ours(seq_maps, 1, seq)[0][1] for seq in (9, 10, 19, 20, 500)] == [0, 7, 7, 19, 19]
    assert ours(seq_maps, 9, 20) is None


def test_a_position_on_a_lost_stretch_of_a_line_counts_only_to_where_the_line_ended():
    seq_maps = [SeqMap(ALL, [FIRST, SECOND], [(30, 28), (40, 41)])]
    assert ours(seq_maps, 1, 45) == [(ALL, 28)]
    assert ours(seq_maps, 2, 45) == [(ALL, 41)]


def test_a_position_has_also_seen_its_changes_under_the_name_of_a_later_line():
    seq_map = SeqMap(ALL, [FIRST, SECOND], [])
    assert [seq_map.seen(1, 7), seq_map.seen(1, 45)] == [{1: 7, 2: 7}, {1: 30, 2: 30}]
    assert seq_map.seen(2, 45) == {1: 30, 2: 45}


def test_a_copy_that_went_back_in_time_starts_a_new_map_and_old_tokens_keep_the_old():
    seq_maps = extended(extended([], ALL, [FIRST], 20, 20), ALL, [FIRST], 50, 50)
    seq_maps = extended(seq_maps, ALL, [FIRST, SECOND], 60, 55)
    assert ours(seq_maps, 2, 55) == [(ALL, 20)]
    assert ours(seq_maps, 2, 60) == [(ALL, 55)]
    assert ours(seq_maps, 1, 50) == [(ALL, 50)]


def test_pairs_are_bounded_and_recent_ones_are_all_kept():
    seq_maps = []
    for seq in range(1, 5000):
        seq_maps = extended(seq_maps, ALL, [FIRST], seq, seq)
    (seq_map,) = seq_maps
    assert len(seq_map.pairs) <= MAX_PAIRS
    assert all(seq_map.ours(seq) == seq for seq in range(4950, 5000))
    assert all(seq_map.ours(seq) <= seq for seq in range(5000))


def test_repeats_are_a_small_share_of_a_readers_lag():
    seq_maps, newest = [], 200_000
    for seq in range(8, newest + 1, 8):
        seq_maps = extended(seq_maps, ALL, [FIRST], seq, seq)
    assert all(seq - seq_maps[0].ours(seq) <= 8 + (newest - seq) / 4 for seq in range(0, newest, 7))


def test_a_merged_copy_gives_each_half_its_own_position():
    low = inherit([SeqMap(ALL, [FIRST], [(10, 4)])], SeqMap(LOW, [Line(5, 0)], [(4, 4)]))
    high = inherit([SeqMap(ALL, [FIRST], [(10, 6)])], SeqMap(HIGH, [Line(6, 0)], [(3, 7), (6, 10)]))
    assert ours(low + high, 1, 10) == [(LOW, 4), (HIGH, 10)]


def test_a_merged_copy_is_spared_only_what_it_has_in_every_part_of_the_range():
    seq_maps = [SeqMap(LOW, [Line(5, 0)], [(4, 4), (6, 12)]), SeqMap(HIGH, [Line(6, 0)], [(3, 7), (6, 10)])]
    low, high = Piece(*LOW, 5, 6), Piece(*HIGH, 6, 6)
    assert known_through(seq_maps, [low, high], ALL) == 10
    assert known_through(seq_maps, [Piece(*LOW, 5, 5), high], ALL) == 4
    assert known_through(seq_maps, [low, Piece(*HIGH, 9, 6)], ALL) == 0
    assert [known_through(seq_maps, [low], span) for span in (LOW, HIGH, ALL)] == [12, 0, 0]
    assert known_through(seq_maps, [], ALL) == 0
