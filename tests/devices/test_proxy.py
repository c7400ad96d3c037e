"""The example's nginx in front of a server that wraps one reply in another, as Chromium sees it."""

import socket
import threading
from contextlib import ExitStack, suppress
from socketserver import StreamRequestHandler, ThreadingTCPServer
from types import SimpleNamespace

import pytest
from deployment import CHROMIUM, QUIET, example, until
from playwright.sync_api import sync_playwright
from tap import PATIENCE

from support import free_address


def reply(body, header=b"Content-Type: text/html"):
    return b"HTTP/1.1 200 OK\r\n%s\r\nContent-Length: %d\r\n\r\n%s" % (header, len(body), body)


def interim(size):
    """nginx passes on what follows this as a body, and a browser reads it as the real reply."""
    return b"HTTP/1.1 100 Continue\r\nContent-Length: %d\r\n\r\n" % size


class Liar(StreamRequestHandler):
    def handle(self):
        while self.rfile.readline().strip():
            pass
        with suppress(OSError):
            self.server.lie(self.wfile.write)


def is_listening(address):
    with suppress(OSError), socket.create_connection(("127.0.0.1", int(address.split(":")[1]))):
        return True


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    work = tmp_path_factory.mktemp("proxy")
    (work / "site").mkdir()
    (work / "site/index.html").write_text("the author's")
    address = free_address()
    with ExitStack() as stack:
        server = stack.enter_context(ThreadingTCPServer(("127.0.0.1", 0), Liar))
        threading.Thread(target=server.serve_forever).start()
        stack.callback(server.shutdown)
        command = example.nginx_command(work, address, f"127.0.0.1:{server.server_address[1]}")
        stack.enter_context(example.running(work, "nginx", command))
        until(lambda: is_listening(address))
        driver = stack.enter_context(sync_playwright())
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        stack.callback(browser.close)
        yield SimpleNamespace(server=server, browser=browser, page=f"http://{address}/")


@pytest.fixture
def tab(proxy):
    with proxy.browser.new_context() as context:
        context.set_default_timeout(1000 * PATIENCE)
        tab = context.new_page()
        tab.goto(proxy.page)
        yield tab


@pytest.mark.parametrize("is_linked_by_page", [False, True])
@pytest.mark.parametrize(
    "inner",
    [reply(b"<script>localStorage.clear()</script>"), reply(b"x", b'Clear-Site-Data: "storage"')],
    ids=["a script", "a header"],
)
def test_a_visit_cannot_clear_the_pages_storage(proxy, tab, inner, is_linked_by_page):
    proxy.server.lie = lambda write: write(interim(len(inner)) + inner)
    tab.evaluate("localStorage.spent = 1")
    if is_linked_by_page:
        with tab.expect_navigation():
            tab.evaluate("location = 'cordp/v1/terms'")
    else:
        tab.goto(f"{proxy.page}cordp/v1/terms")
    tab.goto(proxy.page)
    assert tab.evaluate("localStorage.spent") == "1"


def test_a_page_of_another_origin_does_not_reach_the_server(proxy, tab):
    asked = []
    proxy.server.lie = lambda write: (asked.append(1), write(reply(b"{}")))
    assert tab.evaluate("fetch('cordp/v1/terms').then(reply => reply.text())") == "{}"
    tab.goto(proxy.page.replace("127.0.0.1", "localhost"))
    tab.evaluate(
        "url => fetch(url, { credentials: 'include' }).catch(() => {})",
        f"{proxy.page}cordp/v1/terms",
    )
    assert asked == [1]
