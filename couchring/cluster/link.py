"""One TCP connection between two nodes: proof of the secret, then frames of calls and replies, both ways.

Everything sent in one turn of the event loop goes in one frame, and so in one system call.
"""

import asyncio
import hmac
import logging
from collections.abc import Awaitable, Sequence
from functools import partial
from typing import Any, Protocol, cast

from msgspec import MsgspecError, Raw, Struct, msgpack

from couchring import errors
from couchring.cluster.messages import FIRST_PROTOCOL, FIRST_RELEASE, Call, R, State, reply_decoder
from couchring.cluster.pieces import LARGE_BYTES, encode_in_pieces
from couchring.config.core import (
    MAX_FRAME_BYTES,
    QUIET_HEARTBEAT_SECONDS,
    QUIET_SILENCE_SECONDS,
    SILENCE_SECONDS,
)
from couchring.errors import CouchError, PeerDown
from couchring.runtime.fairness import Owner
from couchring.runtime.work import Capacity, Work, current_work

log = logging.getLogger(__name__)

_MAGIC = b"couchring/1\n"
NONCE_BYTES = 16
_OPENING_BYTES = len(_MAGIC) + NONCE_BYTES
_PROOF_BYTES = 32
_CALL, _REPLY, _ERROR = range(3)
_PEERS = "_peers"
"""In the budget. No user's name starts with an underscore."""


UNREGISTERED = -1


class Claim(Struct, frozen=True, array_like=True):
    """A process's claim to a member's name."""

    moves: int
    """As in the member's record, or UNREGISTERED while that has another address."""
    run: bytes
    host: str
    port: int

    def is_apart_from(self, other: "Claim") -> bool:
        """A later process at the same address is a restart, and no rival."""
        return (self.host, self.port) != (other.host, other.port)

    def outranks(self, other: "Claim") -> bool:
        return self.is_apart_from(other) and (self.moves, self.run) > (other.moves, other.run)


class Hello(Struct, array_like=True):
    name: str
    cluster: str
    run: bytes
    bulk: bool
    """A connection for large transfers, so that they do not delay requests and heartbeats."""
    claim: Claim | None = None
    yours: Claim | None = None
    """Of the process that the sender has a link to under the receiver's name."""
    protocol: int = FIRST_PROTOCOL
    release: str = FIRST_RELEASE


class StopCall(Call[None]):
    """Nobody waits for the answer to this link's call any more. The call is still answered, with an error."""

    wire_name = "StopCall"
    number: int


class _Item(Struct, array_like=True, gc=False):
    kind: int
    number: int
    name: str
    payload: Raw
    owner: Owner | None = None
    """The user and database of a call that is part of heavy work."""
    stoppable: bool = False


class _Frame(Struct, array_like=True, gc=False):
    epoch: int
    state: State
    items: list[_Item]
    hello: Hello | None = None


_encode = msgpack.Encoder().encode
_decode_frame = msgpack.Decoder(_Frame).decode
_decode_stop = msgpack.Decoder(StopCall).decode


class LinkOwner(Protocol):
    """The node at this end."""

    capacity: Capacity

    def standing(self) -> tuple[int, State]: ...

    def hello(self, link: "Link") -> Hello: ...

    def holds(self, call: str) -> bool:
        """Whether the call has to wait for `release`."""

    def admit(self, link: "Link") -> bool: ...

    def heard(self, link: "Link") -> None:
        """The peer's epoch or state has changed. Called before the frame's calls are run."""

    def lost(self, link: "Link") -> None: ...

    def answer(self, name: str, payload: Raw, sender: str) -> Any: ...

    def run(self, work: Awaitable[Any]) -> asyncio.Future[Any]: ...


class Link(asyncio.Protocol):
    def __init__(
        self, owner: LinkOwner, secrets: Sequence[bytes], nonce: bytes, dialled: bool, bulk: bool = False
    ) -> None:
        """A caller proves the first of the secrets. The other end takes any, and answers with the same."""
        self._loop = asyncio.get_running_loop()
        self.dialled, self.bulk = dialled, bulk
        self.peer = ""
        self.greeting: Hello | None = None
        self.epoch, self.state = 0, State.DOWN
        self.last_heard = self._loop.time()
        self.is_quiet = False
        """Both ends know that it has few heartbeats while no call is under way."""
        self._beat_at = self._unasked_at = self.last_heard
        self._handlers = 0
        self.unanswered_bytes = 0
        self.settled = asyncio.Event()
        """Set once the link is admitted or closed."""
        self.closed = False
        self.rebuffed = False
        """The other end has another secret."""
        self.mute = False
        """The other end took the connection and said nothing, as a frozen process does."""
        self.held: list[_Item] | None = None
        """Calls that wait, while the node at this end is not ready for them."""
        self._owner, self._nonce = owner, nonce
        self._secrets = secrets[:1] if dialled else secrets
        self._transport: asyncio.Transport | None = None
        self._nonces = b""
        self._proven = False
        self._inbox = bytearray()
        self._missing = 0
        """Of a large frame. The inbox is made at its whole size, since growing would copy it often."""
        self._outbox: list[_Item] = []
        self._has_large_item = False
        self._calls: dict[int, tuple[asyncio.Future[Any], type[Call[Any]], int]] = {}
        self._stoppable: dict[int, asyncio.Future[Any]] = {}
        """The handlers of the peer's calls that may be cancelled."""
        self._last_number = 0
        self._congested = False
        self._unsent = 0

    def call(self, message: Call[R]) -> asyncio.Future[R]:
        reply: asyncio.Future[R] = self._loop.create_future()
        if self.closed:
            reply.set_exception(PeerDown(f"Node {self.peer} is down."))
            return reply
        payload = _encode(message)
        self._last_number += 1
        self._calls[self._last_number] = reply, type(message), len(payload)
        self.unanswered_bytes += len(payload)
        item = _Item(_CALL, self._last_number, message.wire_name, Raw(payload))
        if (work := current_work.get()) and work.heavy:
            item.owner = work.user, work.db
        if message.stoppable:
            item.stoppable = True
            reply.add_done_callback(partial(self._stop_if_cancelled, item.number))
        self._queue(item)
        return reply

    def flush(self, hello: Hello | None = None) -> None:
        """Send what is queued. A frame with nothing in it is a heartbeat."""
        items, self._outbox = self._outbox, []
        if (transport := self._transport) is None or transport.is_closing():
            return
        frame = _Frame(*self._owner.standing(), items, hello)
        if self._has_large_item:
            self._has_large_item = False
            pieces = encode_in_pieces(frame)
            transport.write(sum(map(len, pieces)).to_bytes(4))
            for piece in pieces:
                transport.write(piece)
        else:
            whole = _encode(frame)
            transport.write(len(whole).to_bytes(4) + whole)
        if self._congested:
            self._count_unsent(transport.get_write_buffer_size())

    def beat(self, now: float) -> None:
        """At every tick: close the link if the peer is silent, or else show it that this end is not."""
        if not self.is_quiet:
            overdue = now - self.last_heard > SILENCE_SECONDS
        else:
            if not self._calls:
                self._unasked_at = now
            unanswered = now - max(self.last_heard, self._unasked_at) > SILENCE_SECONDS
            overdue = unanswered or now - self.last_heard > QUIET_SILENCE_SECONDS
        if overdue:
            self.time_out()
        elif self.greeting is not None and (
            not self.is_quiet
            or now - self._beat_at >= QUIET_HEARTBEAT_SECONDS
            # The peer waits for an answer.
            or (self._handlers or self.held or self._inbox)
        ):
            self._beat_at = now
            self.flush()

    def release(self) -> None:
        """Run the calls that have waited, in order."""
        held, self.held = self.held or [], None
        for item in held:
            self._serve(item)

    def time_out(self) -> None:
        if not self.closed:
            self.mute = self._transport is not None and not self._nonces and not self._inbox
            self.close()

    def close(self) -> None:
        if self.closed:
            return
        self.closed = True
        if self._transport is not None:
            self._transport.abort()
        self._count_unsent(0)
        self._owner.lost(self)
        self.settled.set()
        for handler in self._stoppable.values():
            handler.cancel()
        calls, self._calls = self._calls, {}
        for reply, _, _ in calls.values():
            if not reply.done():
                reply.set_exception(PeerDown(f"Node {self.peer} is down."))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.closed:
            self._transport.abort()
        else:
            self._transport.write(_MAGIC + self._nonce)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close()

    def pause_writing(self) -> None:
        self._congested = True

    def resume_writing(self) -> None:
        self._congested = False
        self._count_unsent(0)

    def _count_unsent(self, size: int) -> None:
        """The pages and documents that a peer has yet to read are memory held for requests, too."""
        self._owner.capacity.budget.add(_PEERS, size - self._unsent)
        self._unsent = size

    def data_received(self, data: bytes) -> None:
        inbox = self._inbox
        if self._missing:
            self._fill_large_frame(data)
            return
        inbox += data
        if not self._proven and not self._shake_hands():
            return
        self.last_heard = self._loop.time()
        try:
            while len(inbox) >= 4 and not self.closed:
                end = 4 + int.from_bytes(inbox[:4])
                if len(inbox) < end:
                    if end > MAX_FRAME_BYTES:
                        raise MsgspecError(f"a frame of {end} bytes")
                    if end > LARGE_BYTES:
                        self._inbox, self._missing = bytearray(end), end - len(inbox)
                        self._inbox[: len(inbox)] = inbox
                    break
                frame = _decode_frame(inbox[4:end])
                del inbox[:end]
                self._receive(frame)
        except (MsgspecError, UnicodeError) as error:
            self._close_unreadable(error)

    def _fill_large_frame(self, data: bytes) -> None:
        whole, size = self._inbox, min(self._missing, len(data))
        start = len(whole) - self._missing
        memoryview(whole)[start : start + size] = memoryview(data)[:size]
        self._missing -= size
        self.last_heard = self._loop.time()
        if self._missing or self.closed:
            return
        # The frame keeps the buffer that it came in.
        self._inbox = bytearray()
        try:
            self._receive(_decode_frame(memoryview(whole)[4:]))
        except (MsgspecError, UnicodeError) as error:
            self._close_unreadable(error)
        if size < len(data):
            self.data_received(data[size:])

    def _close_unreadable(self, error: Exception) -> None:
        log.warning("closing the link to %s, which sent something unreadable: %s", self.peer, error)
        self.close()

    def _shake_hands(self) -> bool:
        """The caller proves itself first, so a stranger who connects gets nothing to test guesses against."""
        inbox, transport = self._inbox, self._transport
        assert transport is not None
        if not _MAGIC.startswith(inbox[: len(_MAGIC)]):
            self.close()
            return False
        if not self._nonces and len(inbox) >= _OPENING_BYTES:
            theirs = bytes(inbox[len(_MAGIC) : _OPENING_BYTES])
            self._nonces = self._nonce + theirs if self.dialled else theirs + self._nonce
            if self.dialled:
                transport.write(self._proof(self._secrets[0], True))
        if len(inbox) < _OPENING_BYTES + _PROOF_BYTES:
            return False
        proof = inbox[_OPENING_BYTES:][:_PROOF_BYTES]
        shared = [
            each for each in self._secrets if hmac.compare_digest(proof, self._proof(each, not self.dialled))
        ]
        if not shared:
            log.debug("refused a peer that has another COUCHRING_SECRET")
            self.rebuffed = True
            if not self.dialled:
                # Zeros for a proof, since the caller could not tell hanging up from a broken connection.
                transport.write(bytes(_PROOF_BYTES))
                transport.close()
                self._transport = None
            self.close()
            return False
        del inbox[: _OPENING_BYTES + _PROOF_BYTES]
        self._proven = True
        if self.dialled:
            self.flush(self._owner.hello(self))
        else:
            transport.write(self._proof(shared[0], False))
        return True

    def _proof(self, secret: bytes, of_caller: bool) -> bytes:
        return hmac.digest(secret, bytes([of_caller]) + self._nonces, "sha256")

    def _receive(self, frame: _Frame) -> None:
        news = frame.epoch != self.epoch or frame.state != self.state
        self.epoch, self.state = frame.epoch, frame.state
        if self.greeting is None:
            self._greet(frame.hello)
            return
        if frame.hello is not None:
            self.greeting = frame.hello
        if news:
            self._owner.heard(self)
        for item in frame.items:
            if item.kind != _CALL:
                self._resolve(item)
            elif self.held is not None and self._owner.holds(item.name):
                self.held.append(item)
            else:
                self._serve(item)

    def _greet(self, hello: Hello | None) -> None:
        if hello is None:
            raise MsgspecError("no greeting")
        self.greeting, self.peer, self.bulk = hello, hello.name, hello.bulk
        if not self.dialled:
            self.flush(self._owner.hello(self))
        if not self._owner.admit(self):
            self.close()
        self.settled.set()

    def _stop_if_cancelled(self, number: int, reply: asyncio.Future[Any]) -> None:
        if reply.cancelled() and number in self._calls:
            # A node of the first release answers with an error, which is of no interest.
            self.call(StopCall(number)).cancel()

    def _serve(self, item: _Item) -> None:
        if item.name == StopCall.wire_name:
            if handler := self._stoppable.get(_decode_stop(item.payload).number):
                handler.cancel()
            self._queue(_Item(_REPLY, item.number, "", Raw(_encode(None))))
        elif item.owner is None:
            self._answer(item)
        else:
            self._answer_for(item.owner, item)

    def _answer_for(self, owner: Owner, item: _Item) -> None:
        work = Work(self._owner.capacity)
        (work.user, work.db), work.heavy = owner, True
        outside = current_work.set(work)
        handler = self._answer(item)
        current_work.reset(outside)
        if handler is None:
            work.end()
        else:
            handler.add_done_callback(lambda _: work.end())

    def _answer(self, item: _Item) -> asyncio.Future[Any] | None:
        """Returns the handler, unless it has finished."""
        try:
            result = self._owner.answer(item.name, item.payload, self.peer)
        except Exception as error:
            self._fail(item.number, error)
            return None
        if not hasattr(result, "__await__"):
            self._queue(_Item(_REPLY, item.number, "", Raw(_encode(result))))
            return None
        handler = self._owner.run(result)
        self._handlers += 1
        handler.add_done_callback(partial(self._finish, item.number))
        if item.stoppable:
            self._stoppable[item.number] = handler
        return handler

    def _finish(self, number: int, work: asyncio.Future[Any]) -> None:
        self._handlers -= 1
        self._stoppable.pop(number, None)
        if work.cancelled():
            self._fail(number, PeerDown("The node is stopping."))
        elif error := work.exception():
            self._fail(number, error)
        else:
            self._queue(_Item(_REPLY, number, "", Raw(_encode(work.result()))))

    def _fail(self, number: int, error: BaseException) -> None:
        if not isinstance(error, CouchError):
            log.error("a call from %s failed", self.peer, exc_info=error)
            error = CouchError(f"A peer failed with {type(error).__name__}; its log has the details.")
        self._queue(_Item(_ERROR, number, "", Raw(_encode(errors.pack(error)))))

    def _resolve(self, item: _Item) -> None:
        if item.number not in self._calls:
            raise MsgspecError("a reply to no call")
        reply, kind, size = self._calls[item.number]
        if not reply.done():
            if item.kind == _REPLY:
                reply.set_result(reply_decoder(kind).decode(item.payload))
            else:
                reply.set_exception(errors.unpack(msgpack.decode(item.payload, type=errors.Packed)))
        del self._calls[item.number]
        self.unanswered_bytes -= size

    def _queue(self, item: _Item) -> None:
        if not self._outbox:
            self._loop.call_soon(self.flush)
        self._outbox.append(item)
        if len(item.payload) > LARGE_BYTES:
            self._has_large_item = True
