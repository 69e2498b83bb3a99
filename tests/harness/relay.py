"""A proxy in the test's own process, which notes what is asked of a node and can answer in its place."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.harness.endpoint import ADMIN


class Relay(ThreadingHTTPServer):
    """Stands before a node. `meddle(method, path, body)` may answer in its place, with (status, body)."""

    def __init__(self, node):
        super().__init__(("127.0.0.1", 0), _Forward)
        self.node = node.client()
        self.seen = []
        self.accepts = set()
        self.cut_uploads = None
        """For a body over a megabyte: how much of it to read, and what to say before hanging up."""
        self.meddle = lambda method, path, body: None

    def __enter__(self):
        self._thread = threading.Thread(target=self.serve_forever, args=(0.01,))
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self._thread.join()
        self.server_close()

    def url(self, db):
        return f"http://{':'.join(ADMIN)}@127.0.0.1:{self.server_port}{db.path}"

    def count(self, fragment):
        return sum(fragment in request for request in self.seen)

    def handle_error(self, request, client_address):
        """The job hangs up on answers that are too long, and on its feed when it stops."""


class _Forward(BaseHTTPRequestHandler):
    def forward(self):
        length = int(self.headers.get("content-length", 0))
        if self.server.cut_uploads and length > 1 << 20:
            self.rfile.read(self.server.cut_uploads[0])
            self.wfile.write(self.server.cut_uploads[1])
            return
        body = self.rfile.read(length)
        self.server.seen.append(f"{self.command} {self.path}")
        self.server.accepts.add(self.headers.get("accept", ""))
        headers = {"content-type": "application/json"}
        answer = self.server.meddle(self.command, self.path, body)
        if answer is None:
            real = self.server.node.request(
                self.command, self.path, content=body, headers=self.headers.items()
            )
            answer, headers = (real.status_code, real.content), {"content-type": real.headers["content-type"]}
        status, content, *extra = answer
        self.send_response(status)
        for name, value in (headers | {"content-length": len(content)} | dict(*extra)).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_PUT = do_POST = forward

    def log_message(self, *_):
        pass
