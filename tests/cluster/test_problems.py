from couchring.cluster.problems import Problem, Problems


def test_a_problem_is_logged_once_until_it_is_cleared(caplog):
    problems = Problems()
    problems.report("kind", "a", "First.")
    problems.report("kind", "a", "Again.")
    problems.clear("kind", "a")
    problems.report("kind", "a", "Back.")
    assert caplog.messages == ["First.", "Back."]


def test_replacing_a_kind_leaves_the_others_and_keeps_its_count():
    problems = Problems()
    problems.report("other", "", "Stays.")
    problems.replace("kind", {"b": "B.", "a": "A."})
    assert problems.first(1) == [Problem("other", "", "Stays."), Problem("kind", "a", "A.")]
    problems.replace("kind", {})
    assert problems.counts() == {"other": 1, "kind": 0}
