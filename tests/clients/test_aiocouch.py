"""`aiocouch`, unmodified, through the balancer."""

import asyncio
from contextlib import aclosing

import aiocouch
import pytest

from tests.harness import ADMIN

# How it calls aiohttp is its own affair.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:(aiocouch|aiohttp)")


@pytest.fixture
def with_database(balancer, name):
    async def run(story):
        async with aiocouch.CouchDB(balancer.url, user=ADMIN[0], password=ADMIN[1]) as couch:
            await couch.check_credentials()
            db = await couch.create(name)
            assert name in await couch.keys()
            await story(db)

    return lambda story: asyncio.run(run(story))


def test_documents_and_attachments(with_database):
    async def story(db):
        doc = await db.create("a", data={"count": 1})
        await doc.save()
        stale = await db["a"]
        doc["count"] = 2
        await doc.save()
        stale["count"] = 3
        with pytest.raises(aiocouch.ConflictError):
            await stale.save()
        assert (await doc.info())["rev"] == doc.rev

        await doc.attachment("note.txt").save(b"text " * 1000, "text/plain")
        await doc.copy("b")
        assert await (await db["b"]).attachment("note.txt").fetch() == b"text " * 1000
        await doc.delete()
        with pytest.raises(aiocouch.NotFoundError):
            await db["a"]

    with_database(story)


def test_bulk_updates_and_a_continuous_feed(with_database):
    ids = [f"doc{number:02}" for number in range(30)]

    async def story(db):
        async with db.create_docs() as bulk:
            for doc_id in ids:
                bulk.create(doc_id, data={"seen": False})
        async with db.update_docs(ids[:10]) as bulk:
            async for doc in bulk:
                doc["seen"] = True
        assert [doc.id async for doc in db.docs() if doc["seen"]] == ids[:10]
        assert [doc_id async for doc_id in db.akeys(prefix="doc2")] == ids[20:]

        async with aclosing(db.changes(feed="continuous")) as feed:
            assert sorted([(await anext(feed)).id for _ in ids]) == ids
            await (await db.create("late", data={"seen": False})).save()
            assert (await anext(feed)).id == "late"

    with_database(story)


def test_views_mango_and_security(with_database):
    async def story(db):
        async with db.create_docs() as bulk:
            for number in range(6):
                bulk.create(f"doc{number}", data={"size": number})
        design = await db.design_doc("app")
        view = await design.create_view(
            "large", map_function="function (doc) { if (doc.size > 3) emit(-doc.size) }"
        )
        assert [doc_id async for doc_id in view.ids()] == ["doc5", "doc4"]
        assert [doc.id async for doc in db.find({"size": {"$lt": 2}})] == ["doc0", "doc1"]

        security = await db.security()
        security.add_member("ann")
        await security.save()
        assert (await db.security()).members == ["ann"]

    with_database(story)
