"""What stands between nginx and the door, as a server that would like to know its devices again.

It notes every request, marks every reply with a cookie and an ETag of its own, and can hold one up.
"""

import http.client
import secrets
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PATIENCE = 180


@dataclass(frozen=True)
class Heard:
    method: str
    path: str
    headers: tuple[tuple[str, str], ...]
    body: bytes

    @property
    def round(self):
        return int.from_bytes(self.body[17:25], "little")


@dataclass
class Hold:
    moment: str
    reached: threading.Event = field(default_factory=threading.Event)
    released: threading.Event = field(default_factory=threading.Event)

    def wait(self):
        assert self.reached.wait(PATIENCE), f"no request came to '{self.moment}'"


class Tap(ThreadingHTTPServer):
    def __init__(self, door):
        super().__init__(("127.0.0.1", 0), Relay)
        self.address, self.door = f"127.0.0.1:{self.server_port}", door
        self.heard, self._holds = [], {}
        self.lies, self.page = {}, None
        """More headers for every reply, and a text in place of its body."""

    @property
    def uploads(self):
        return [heard for heard in self.heard if heard.method == "POST"]

    @contextmanager
    def holding(self, moment):
        """Stops the next request that comes to `moment`, until the block ends.

        That is "terms", after which it goes on, or "sent" or "stored", after which it is lost.
        """
        hold = self._holds[moment] = Hold(moment)
        try:
            yield hold
        finally:
            self._holds.pop(moment, None)
            hold.released.set()

    def holds_up(self, moment):
        if hold := self._holds.pop(moment, None):
            hold.reached.set()
            hold.released.wait()
        return hold is not None


class Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # a cache uses no ETag from HTTP/1.0

    def relay(self):
        tap, is_upload = self.server, self.command == "POST"
        self.close_connection = True
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        tap.heard.append(Heard(self.command, self.path, tuple(self.headers.items()), body))
        if not is_upload:
            tap.holds_up("terms")
        elif tap.holds_up("sent"):
            return
        door = http.client.HTTPConnection(tap.door, timeout=PATIENCE)
        with suppress(ConnectionError):  # the server is down, or the browser has gone
            door.request(self.command, self.path, body or None, dict(self.headers))
            reply = door.getresponse()
            text = reply.read()
            if not (is_upload and reply.status == 200 and tap.holds_up("stored")):
                self.answer(reply, text)
        door.close()

    do_GET = do_POST = do_OPTIONS = relay

    def answer(self, reply, text):
        mark = secrets.token_hex(8)
        marks = {
            "Set-Cookie": f"server={mark}; Path=/; Max-Age=99999999; HttpOnly",
            "ETag": f'"{mark}"',
            "Last-Modified": self.date_time_string(secrets.randbelow(2**30)),
            "Cache-Control": "private, no-cache",  # keep it, and ask each time whether it holds
            "Connection": "close",
        }
        if (page := self.server.page) is not None:
            text, marks["Content-Length"] = page, len(page)
        self.send_response_only(reply.status)
        for name, value in (dict(reply.getheaders()) | marks | self.server.lies).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text)
