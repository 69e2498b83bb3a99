"""Access by document has no leak and no gap across splits and failovers, and the checkers can tell."""

import asyncio
from unittest.mock import patch

import pytest

from couchring.access import changes
from couchring.access.lead_changes import MemberChanges, _Scan
from couchring.access.tokens import Standing
from couchring.documents.audience import Viewer
from tests.simulation.cluster import MAIN
from tests.simulation.sharing import enrol, simulate_sharing
from tests.simulation.stories import story


@pytest.mark.parametrize("seed", range(3))
def test_members_have_their_documents_and_no_others(seed):
    verdict = simulate_sharing(seed)
    assert not verdict.findings, str(verdict)


def give_everyone_a_role():
    of = Viewer.of
    return patch.object(Viewer, "of", lambda user: Viewer(user.name, (*of(user).principals, "role:red")))


def skip_the_past_of_a_new_role():
    return patch.object(changes, "_adjusted", lambda was, held, _: Standing(was.time, held))


def report_no_loss():
    return patch.object(_Scan, "is_revoked", lambda *_: False)


@pytest.mark.parametrize(
    ("plant", "checker"),
    [
        (give_everyone_a_role, "no_leaks"),
        (skip_the_past_of_a_new_role, "no_gaps"),
        (report_no_loss, "no_gaps"),
    ],
)
def test_a_planted_bug_is_found(plant, checker):
    with plant():
        assert any(checker in simulate_sharing(seed).findings for seed in range(20))


@story(nodes=3)
async def test_a_loss_is_reported_by_the_next_lead_though_the_document_has_changed_again(cluster, *_):
    ann, *_ = await enrol(cluster, q=1)
    rev = (await cluster.demand("PUT", f"/{MAIN}/plan", {"_access": ["ann"]}))["rev"]
    await cluster.settle()
    await ann.pull()
    for text in ("taken away", "changed again"):
        rev = (await cluster.demand("PUT", f"/{MAIN}/plan", {"_rev": rev, "text": text}))["rev"]
    await cluster.settle()
    cluster.machines[cluster.database().shards[0].copies[0].node].crash()
    assert [row.get("removed") for row in await ann.pull()] == [True]


@story(nodes=3)
async def test_a_document_from_the_far_side_of_a_cut_is_reported_lost_once_the_cut_heals(cluster, far, *near):
    ann, *_ = await enrol(cluster, q=1)
    await ann.set_roles(("red",))
    await cluster.settle()
    cluster.cut({pair for each in near for pair in ((far.name, each.name), (each.name, far.name))})
    await asyncio.sleep(3)
    await cluster.demand("PUT", f"/{MAIN}/plan", {"_access": ["role:red"]}, via=far)
    with patch.object(cluster, "any", lambda: far):
        assert [row["id"] for row in await ann.pull()] == ["plan"]
    with patch.object(cluster, "any", lambda: near[0]):
        assert await ann.set_roles(())
        assert await ann.pull() == []
    cluster.cut(set())
    await cluster.settle()
    assert [row.get("removed") for row in await ann.pull()] == [True]
    assert await ann.pull() == []


@story(nodes=3)
async def test_a_waiting_feed_is_woken_only_by_its_own_changes(cluster, *_):
    ann, *_ = await enrol(cluster, q=2)
    await cluster.settle()
    waiting = asyncio.create_task(ann.request("GET", "_changes?feed=longpoll&since=now"))
    await asyncio.sleep(1)
    with patch.object(MemberChanges, "_stretch", autospec=True, side_effect=MemberChanges._stretch) as reads:
        for number in range(5):
            await cluster.demand("PUT", f"/{MAIN}/other-{number}", {"_access": ["bob"]})
        await asyncio.sleep(1)
        assert reads.call_count == 0
        await cluster.demand("PUT", f"/{MAIN}/own", {"_access": ["ann"]})
        assert [row["id"] for row in (await waiting).json["results"]] == ["own"]
        assert reads.call_count > 0


@story(nodes=3)
async def test_an_open_feed_ends_when_the_roles_of_its_user_change(cluster, *_):
    ann, *_ = await enrol(cluster, q=2)
    await ann.set_roles(("red",))
    waiting = asyncio.create_task(ann.request("GET", "_changes?feed=continuous&since=now&heartbeat=50000"))
    await asyncio.sleep(1)
    await ann.set_roles(())
    await cluster.demand("PUT", f"/{MAIN}/secret", {"_access": ["role:red"]})
    assert list((await waiting).json) == ["last_seq", "pending"]


@story(nodes=3)
async def test_no_race_lets_a_replicated_write_take_a_document_that_another_has_just_made(cluster, *_):
    ann, bob, _ = await enrol(cluster, q=2)
    for number in range(10):
        doc = {"_id": f"doc-{number}"}
        answers = await asyncio.gather(
            *(
                member.request(
                    "PUT",
                    f"{doc['_id']}?new_edits=false",
                    doc | {"_rev": f"1-{member.name}", "_access": [member.name]},
                )
                for member in (ann, bob)
            )
        )
        assert sorted(answer.status for answer in answers) == [201, 403]
