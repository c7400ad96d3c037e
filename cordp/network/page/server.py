"""Serves a node's page on loopback, beside the node and on its event loop."""

import asyncio
import logging
import os
import secrets
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, closing
from importlib import resources

from aiohttp import web
from aiohttp.typedefs import Handler

from cordp.network.journal import Journal
from cordp.network.node import Node
from cordp.network.page import guard
from cordp.network.page.views import Views
from cordp_common.errors import ConfigError, CordpError

_HOST = "127.0.0.1"
_REQUEST = "/requests/{id:[0-9a-f]{16}}"


@asynccontextmanager
async def serving(node: Node, port: int) -> AsyncIterator[str]:
    """Serves an open node's page while the block lasts, and yields its address, which is secret."""
    token = secrets.token_hex(24)
    async with AsyncExitStack() as stack:
        journal = stack.enter_context(closing(Journal(node.journal.directory, read_only=True)))
        routes = stack.enter_context(closing(_Routes(node, Views(node, journal, token))))
        app = web.Application(middlewares=[guard.admitting(token), routes.explain])
        app.on_response_prepare.append(guard.add_headers)
        app.add_routes(routes.table())
        # aiohttp's logs would quote addresses, which have the token.
        silent = logging.Logger("page", logging.CRITICAL + 1)
        runner = web.AppRunner(app, access_log=None, logger=silent, shutdown_timeout=0.2)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        try:
            await web.TCPSite(runner, _HOST, port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise ConfigError(f"the page cannot have port {port}: {cause}; see --page") from None
        yield f"http://{_HOST}:{runner.addresses[0][1]}/?token={token}"


class _Routes:
    """Pages are made in one thread and reports in another, so that neither holds up the node.

    A decision is made on the event loop, where the study cannot start halfway through it.
    """

    def __init__(self, node: Node, views: Views) -> None:
        self._node, self._views = node, views
        self._pages, self._reports = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._style = resources.files(__package__).joinpath("page.css").read_text("utf-8")

    def close(self) -> None:
        for thread in (self._pages, self._reports):
            thread.shutdown(wait=False, cancel_futures=True)

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._overview),
            web.get("/older/{page:[0-9]{1,9}}", self._overview),
            web.get("/page.css", self._stylesheet),
            web.get(_REQUEST, self._request),
            web.get(f"{_REQUEST}/study", self._study),
            web.get(f"{_REQUEST}/report", self._report),
            web.post(f"{_REQUEST}/{{decision:approve|decline}}", self._decide),
            web.post("/resume", self._resume),
        ]

    @web.middleware
    async def explain(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except CordpError as error:
            page = self._views.problem(str(error))
            status = 409 if isinstance(error, ConfigError) else 500
            return web.Response(text=page, content_type="text/html", status=status)

    async def _overview(self, request: web.Request) -> web.Response:
        page = int(request.match_info.get("page", 0))
        return await _made(self._pages, lambda: self._views.overview(page))

    async def _stylesheet(self, _: web.Request) -> web.Response:
        return web.Response(text=self._style, content_type="text/css")

    async def _request(self, request: web.Request) -> web.Response:
        return await _made(self._pages, lambda: self._views.request(request.match_info["id"]))

    async def _study(self, request: web.Request) -> web.Response:
        response = await _made(
            self._pages, lambda: self._views.exact_study(request.match_info["id"])
        )
        response.content_type = "text/plain"
        return response

    async def _report(self, request: web.Request) -> web.Response:
        report = await asyncio.get_running_loop().run_in_executor(
            self._pages, self._views.report, request.match_info["id"]
        )
        response = await _made(self._reports, report)
        response.headers["Content-Security-Policy"] = guard.REPORT_POLICY
        return response

    async def _decide(self, request: web.Request) -> web.Response:
        """Then shows that request alone, so that a second click cannot fall on the next one."""
        approve = request.match_info["decision"] == "approve"
        entry = self._node.journal.decide(request.match_info["id"], approve=approve)
        raise web.HTTPSeeOther(self._views.link(f"/requests/{entry.id}"))

    async def _resume(self, _: web.Request) -> web.Response:
        self._node.journal.resume()
        raise web.HTTPSeeOther(self._views.link("/"))


async def _made(thread: ThreadPoolExecutor, make: Callable[[], str]) -> web.Response:
    page = await asyncio.get_running_loop().run_in_executor(thread, make)
    return web.Response(text=page, content_type="text/html")
