"""Keeps the page from everybody but the holder of its address, other pages in a browser included.

The token is in every link and form, and there is no cookie. A browser would send a cookie to every
port of this machine, and with any other page's requests.
"""

import hmac
import logging
import re

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

log = logging.getLogger("cordp.node")

# On any port, since a tunnel may change it. Any other name may be one that a stranger's DNS has
# pointed at this machine.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?", re.IGNORECASE)

_POLICY = "default-src 'none'; base-uri 'none'; frame-ancestors 'none'"
REPORT_POLICY = f"{_POLICY}; form-action 'none'; style-src 'unsafe-inline'"
_HEADERS = {
    "Content-Security-Policy": f"{_POLICY}; form-action 'self'; style-src 'self'",
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # with no-referrer, the page's own forms name no Origin
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def admitting(token: str) -> Middleware:
    @web.middleware
    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        _check(request, token)
        try:
            return await handler(request)
        except web.HTTPException:
            raise
        except Exception as error:  # its message could have the address, and so the token
            log.error("the page failed with %s", type(error).__name__)
            raise web.HTTPInternalServerError(text="The page failed. The node goes on.") from None

    return admit


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


def _check(request: web.Request, token: str) -> None:
    host = request.headers.get("Host", "")
    if not _LOOPBACK.fullmatch(host):
        raise web.HTTPForbidden(text="This page answers only at 127.0.0.1 or localhost.")
    given = request.query.get("token", "")
    if not (given.isascii() and hmac.compare_digest(given, token)):
        raise web.HTTPForbidden(
            text="Open the whole address that `cordp node` printed when it last started. "
            "The token in it is new at each start."
        )
    own = f"http://{host}"
    if request.method not in ("GET", "HEAD") and request.headers.get("Origin", own) != own:
        raise web.HTTPForbidden(text="Only the page's own buttons can make a decision.")
