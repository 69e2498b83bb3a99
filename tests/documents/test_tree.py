"""The revision tree against a slow model: a set of whole paths."""

from hypothesis import given, settings
from hypothesis import strategies as st

from couchring.documents.model import Document, Leaf
from couchring.documents.reconcile import reconcile
from couchring.documents.revisions import rev_order
from couchring.documents.tree import EMPTY, GrowingTree, ancestry, leaves_under, merge, purge

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)
NO_LIMIT = 1000

# A revision is named by the turns taken to reach it, so that it has one history whoever sends it.
branches = st.lists(st.text("ab", min_size=1, max_size=6), min_size=1, max_size=8)


def path_of(turns):
    return [f"{depth}-{turns[:depth]}" for depth in range(len(turns), 0, -1)]


def is_deleted(rev):
    return rev.endswith("bb")


def graft(tree, leaf, ancestors, limit):
    growing = GrowingTree(tree)
    growing.graft(leaf, ancestors)
    return growing.finished(limit)


def grown(all_turns, limit=NO_LIMIT):
    tree = EMPTY
    for turns in all_turns:
        rev, *ancestors = path_of(turns)
        tree = graft(tree, Leaf(rev, is_deleted(rev), 0), ancestors, limit)
    return tree


def model_leaves(all_turns):
    tips = {
        each for each in all_turns if not any(other != each and other.startswith(each) for other in all_turns)
    }
    revs = [path_of(turns)[0] for turns in tips]
    return sorted(revs, key=lambda rev: (not is_deleted(rev), rev_order(rev)), reverse=True)


def revs(tree):
    return [leaf.rev for leaf in tree.leaves]


@seeded
@given(branches)
def test_leaves_winner_and_histories_match_the_model(all_turns):
    tree = grown(all_turns)
    assert revs(tree) == model_leaves(all_turns)
    assert all(ancestry(tree, rev) == path_of(rev.partition("-")[2]) for rev in revs(tree))
    for rev in tree.parents:
        assert leaves_under(tree, [rev]) == [[leaf for leaf in revs(tree) if rev in ancestry(tree, leaf)]]


@seeded
@given(branches, st.randoms())
def test_the_leaves_under_many_revisions_are_those_under_each_without_repeats(all_turns, random):
    tree = grown(all_turns)
    asked = random.choices(list(tree.parents), k=4)
    one_by_one = [leaf for rev in asked for leaf in leaves_under(tree, [rev])[0]]
    assert [leaf for leaves in leaves_under(tree, asked) for leaf in leaves] == list(
        dict.fromkeys(one_by_one)
    )


@seeded
@given(branches, branches, st.integers(1, 7))
def test_many_revisions_grafted_at_once_give_the_tree_that_a_merge_gives(ours, theirs, limit):
    growing = GrowingTree(grown(ours))
    for rev, *ancestors in map(path_of, theirs):
        growing.graft(Leaf(rev, is_deleted(rev), 0), ancestors)
    assert growing.finished(limit) == merge(grown(ours), grown(theirs), limit)


@seeded
@given(branches, branches)
def test_merging_gives_the_same_tree_in_either_order(ours, theirs):
    both = grown(ours + theirs)
    assert merge(grown(ours), grown(theirs), NO_LIMIT) == both == merge(grown(theirs), grown(ours), NO_LIMIT)


@seeded
@given(branches, st.integers(1, 4))
def test_stemming_keeps_exactly_the_last_generations_of_each_branch(all_turns, limit):
    tree = merge(EMPTY, grown(all_turns), limit)
    kept = {rev for leaf in model_leaves(all_turns) for rev in path_of(leaf.partition("-")[2])[:limit]}
    assert set(tree.parents) == kept
    assert set(tree.parents.values()) <= kept | {""}


def test_a_fuller_history_joins_what_looked_like_a_conflict():
    tree = graft(grown(["a"]), Leaf("3-aaa", False, 0), [], NO_LIMIT)
    assert revs(tree) == ["3-aaa", "1-a"]
    assert revs(graft(tree, Leaf("3-aaa", False, 0), ["2-aa", "1-a"], NO_LIMIT)) == ["3-aaa"]


def test_a_stale_copy_cannot_bring_back_a_purged_branch_or_its_past():
    purged, record = purge(grown(["aaa", "ab"]), ["3-aaa", "1-a", "9-x"], 7, NO_LIMIT)
    assert (record.leaves, record.ancestors, revs(purged)) == (("3-aaa",), ("2-aa",), ["2-ab"])
    for stale in (grown(["aaa"]), grown(["aa"])):
        assert merge(purged, stale, NO_LIMIT) == purged == merge(stale, purged, NO_LIMIT)


def test_a_revision_written_again_after_its_purge_stays():
    purged, _ = purge(grown(["a"]), ["1-a"], 7, NO_LIMIT)
    again = graft(purged, Leaf("1-a", False, 0), [], NO_LIMIT)
    assert revs(merge(purged, again, NO_LIMIT)) == revs(merge(grown(["a"]), again, NO_LIMIT)) == ["1-a"]


def state(stamps, all_turns, limit=NO_LIMIT):
    return Document("doc", 0, stamps, grown(all_turns, limit), [])


def test_a_copy_behind_by_more_than_the_limit_gets_no_false_conflict():
    behind, ahead = state([(1, 5)], ["a"], 2), state([(2, 90), (1, 6)], ["aaaaaa"], 2)
    assert reconcile(behind, ahead, 2, (3, 1)) is ahead
    assert reconcile(ahead, behind, 2, (3, 1)) is None


def test_writes_by_two_leads_become_a_conflict_with_a_new_stamp():
    merged = reconcile(state([(1, 5)], ["aa"]), state([(2, 9), (1, 4)], ["ab"]), NO_LIMIT, (3, 1))
    assert revs(merged.tree) == ["2-ab", "2-aa"]
    assert merged.stamps == [(3, 1), (2, 9), (1, 5)]


def test_equal_states_made_apart_settle_on_one_stamp():
    one, other = state([(1, 5)], ["a"]), state([(2, 3)], ["a"])
    assert reconcile(one, other, 9, (3, 1)).stamps[0] == reconcile(other, one, 9, (4, 1)).stamps[0]
