from couchring.handoff.trails import MAX_MARKS, Piece, Trail, inherit, known_through, marked, translate
from couchring.storage.records import Line

ALL, LOW, HIGH = (0, 99), (0, 49), (50, 99)
FIRST, SECOND = Line(1, 0), Line(2, 30)


def ours(trails, line, seq, span=ALL):
    parts = translate(trails, Piece(*span, line, seq))
    return parts and [(part, seq) for part, seq, _ in parts]


def test_a_position_maps_to_the_last_mark_that_it_has_passed():
    trails = [Trail(ALL, [FIRST], [(10, 7), (20, 19)])]
    assert [ours(trails, 1, seq)[0][1] for seq in (9, 10, 19, 20, 500)] == [0, 7, 7, 19, 19]
    assert ours(trails, 9, 20) is None


def test_a_position_on_a_lost_stretch_of_a_line_counts_only_to_where_the_line_ended():
    trails = [Trail(ALL, [FIRST, SECOND], [(30, 28), (40, 41)])]
    assert ours(trails, 1, 45) == [(ALL, 28)]
    assert ours(trails, 2, 45) == [(ALL, 41)]


def test_a_position_has_also_seen_its_changes_under_the_name_of_a_later_line():
    trail = Trail(ALL, [FIRST, SECOND], [])
    assert [trail.seen(1, 7), trail.seen(1, 45)] == [{1: 7, 2: 7}, {1: 30, 2: 30}]
    assert trail.seen(2, 45) == {1: 30, 2: 45}


def test_a_copy_that_went_back_in_time_starts_a_new_trail_and_old_tokens_keep_the_old():
    trails = marked(marked([], ALL, [FIRST], 20, 20), ALL, [FIRST], 50, 50)
    trails = marked(trails, ALL, [FIRST, SECOND], 60, 55)
    assert ours(trails, 2, 55) == [(ALL, 20)]
    assert ours(trails, 2, 60) == [(ALL, 55)]
    assert ours(trails, 1, 50) == [(ALL, 50)]


def test_marks_are_bounded_and_recent_ones_are_all_kept():
    trails = []
    for seq in range(1, 5000):
        trails = marked(trails, ALL, [FIRST], seq, seq)
    (trail,) = trails
    assert len(trail.marks) <= MAX_MARKS
    assert all(trail.ours(seq) == seq for seq in range(4950, 5000))
    assert all(trail.ours(seq) <= seq for seq in range(5000))


def test_repeats_are_a_small_share_of_a_readers_lag():
    trails, newest = [], 200_000
    for seq in range(8, newest + 1, 8):
        trails = marked(trails, ALL, [FIRST], seq, seq)
    assert all(seq - trails[0].ours(seq) <= 8 + (newest - seq) / 4 for seq in range(0, newest, 7))


def test_a_merged_copy_gives_each_half_its_own_position():
    low = inherit([Trail(ALL, [FIRST], [(10, 4)])], Trail(LOW, [Line(5, 0)], [(4, 4)]))
    high = inherit([Trail(ALL, [FIRST], [(10, 6)])], Trail(HIGH, [Line(6, 0)], [(3, 7), (6, 10)]))
    assert ours(low + high, 1, 10) == [(LOW, 4), (HIGH, 10)]


def test_a_merged_copy_is_spared_only_what_it_has_in_every_part_of_the_range():
    trails = [Trail(LOW, [Line(5, 0)], [(4, 4), (6, 12)]), Trail(HIGH, [Line(6, 0)], [(3, 7), (6, 10)])]
    low, high = Piece(*LOW, 5, 6), Piece(*HIGH, 6, 6)
    assert known_through(trails, [low, high], ALL) == 10
    assert known_through(trails, [Piece(*LOW, 5, 5), high], ALL) == 4
    assert known_through(trails, [low, Piece(*HIGH, 9, 6)], ALL) == 0
    assert [known_through(trails, [low], span) for span in (LOW, HIGH, ALL)] == [12, 0, 0]
    assert known_through(trails, [], ALL) == 0
