"""What gRPC's account of a failed connection means. It gives only text, so this goes by phrases."""

import asyncio
import os

from cordp_common.transport.network import Address

LOST = "the connection was lost"
HUNG_UP = "it accepts connections, and closes them at once"
SILENT = "it accepts connections, but does not answer"
UNANSWERED = "the connection attempt timed out; is a firewall in the way?"
OVERDUE = "it does not answer the call"

_PROBE_SECONDS = 2.0
_PROXY_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")

# In each table the first phrase that matches wins.
_CERTIFICATE = {
    "has expired": "its certificate, or an issuer's, has expired by this machine's clock",
    "not yet valid": "its certificate, or an issuer's, is not yet valid by this machine's clock",
    "certificate purpose": "its certificate is not for a server",
    "KEY_USAGE_BIT_INCORRECT": "its certificate's key usage does not allow signing",
    "invalid CA certificate": "its certificate's issuer is not a CA",
    "unable to decode issuer": "its certificate's issuer has a type of key that gRPC lacks",
    "UNSUPPORTED_ALGORITHM": "its certificate is signed in a way that gRPC cannot check",
    "signature failure": "its certificate is not from {roots}, but from one of the same name",
    "self signed": "its certificate is not from {roots}",
    "self-signed": "its certificate is not from {roots}",
    "unable to get": "its certificate is not from {roots}, or it omits an intermediate certificate",
    "CERTIFICATE_VERIFY_FAILED": "its certificate fails verification against {roots}: {details}",
}
_HANDSHAKE = {
    "is not in peer certificate": "its certificate is for another name than {name}; {rename}",
    "Hostname Verification": "its certificate is for another name than {name}; {rename}",
    "WRONG_VERSION_NUMBER": "it does not speak TLS",
    "CERTIFICATE_REQUIRED": "it asks for a client certificate, which cordp does not send",
    "ALERT_PROTOCOL_VERSION": "it has no version of TLS in common with gRPC",
    "ALPN": "it speaks TLS, but does not offer HTTP/2",
    "NO_APPLICATION_PROTOCOL": "it speaks TLS, but does not offer HTTP/2",
    "create security handshaker": "gRPC cannot load {roots}",
}
_CONNECTING = {
    "Connection refused": "connection refused",
    "unreachable": "the network is unreachable",
    "No route to host": "there is no route to the host",
    "HTTP proxy": "the proxy in the environment failed: {details}",
    "http1.x server": "it is a web server or a proxy, and does not speak gRPC",
    "Failed parsing HTTP/2": "what listens there does not speak gRPC",
    "before receiving SETTINGS": SILENT,
    "Endpoint closing": SILENT,
    "Handshake timed out": SILENT,
    "timed out": UNANSWERED,
    "Timeout occurred": UNANSWERED,
    "Socket closed": HUNG_UP,
    "reset by peer": HUNG_UP,
    "Broken pipe": HUNG_UP,
    "End of TCP stream": HUNG_UP,
}
_CONNECTED = {
    "Could not contact DNS": "the name cannot be resolved: no DNS server answers",
    "errors resolving": "the name cannot be resolved in DNS",
    "DNS resolution failed": "the name cannot be resolved in DNS",
    "ping timeout": f"{LOST}: it stopped answering pings",
    "keepalive": f"{LOST}: it stopped answering pings",
    "timed out": f"{LOST}: it stopped acknowledging data",
    "Deadline Exceeded": OVERDUE,
    "Socket closed": LOST,
    "reset by peer": LOST,
    "Broken pipe": LOST,
    "End of TCP stream": LOST,
    "Cancelling all calls": "it is shutting down",
}


def certificate_fault(details: str, roots: str) -> str | None:
    """Why the server's certificate does not verify against `roots`, if that is what failed."""
    if "handshake" not in details.lower():
        return None
    return _look_up(_CERTIFICATE, details, roots=roots)


def handshake_fault(details: str, roots: str, name: str) -> str | None:
    """Any other failure of TLS that waiting cannot cure."""
    return _look_up(_HANDSHAKE, details, roots=roots, name=name, rename="see --server-name")


def outage(details: str) -> str:
    """Why the server is out of reach for now."""
    is_connecting = "failed to connect" in details.lower()
    return _look_up(_CONNECTING if is_connecting else _CONNECTED, details) or details


async def speaks_tls(address: Address) -> bool:
    """Tries a handshake and sends nothing else. A TLS server hangs up on plaintext silently."""
    import ssl

    if not address.is_loopback and any(map(os.environ.get, _PROXY_VARIABLES)):
        return False  # this would go round the proxy
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # it trusts nobody
    context.set_alpn_protocols(["h2"])
    try:
        async with asyncio.timeout(_PROBE_SECONDS):
            _, writer = await asyncio.open_connection(address.host, address.port, ssl=context)
        writer.close()
    except (OSError, UnicodeError) as error:
        return isinstance(error, ssl.SSLCertVerificationError)
    return True


def _look_up(table: dict[str, str], details: str, **words: str) -> str | None:
    for phrase, meaning in table.items():
        if phrase in details:
            return meaning.format(details=details, **words)
    return None
