"""Starting and stopping the service."""

import asyncio
import signal
import socket
from collections.abc import Callable
from contextlib import suppress

import uvicorn

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.scanning.spec import DetectorSpec
from dlm_wm.service import app
from dlm_wm.service.access import AccessControl
from dlm_wm.service.limits import Limits
from dlm_wm.service.pool import Pool
from dlm_wm.service.signing import Signer


def listen(host: str, port: int) -> socket.socket:
    if not host.strip():  # most often an unset variable, and the socket would take it for every address
        raise WatermarkError("--host is empty. Give an address, such as 127.0.0.1, or 0.0.0.0 for all of them.")
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        raise WatermarkError(
            f"Cannot listen on {host!r}, port {port}: {first_line(error)}. Choose another --port or --host."
        ) from None
    # asyncio leaves Nagle's algorithm on for this kind of socket, which would hold every answer back by 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def run(
    listener: socket.socket,
    spec: DetectorSpec,
    access: AccessControl,
    signer: Signer,
    limits: Limits,
    workers: int,
    forwarders: list[str] | None,
    on_ready: Callable[[], None],
) -> None:
    """Serves until Ctrl-C or SIGTERM, and then finishes the requests under way."""
    pool = Pool(spec, workers, limits)
    config = uvicorn.Config(
        app.build(pool, access, signer, limits, spec.id),
        http="h11",
        ws="none",
        lifespan="off",
        log_level="warning",
        access_log=False,  # a URL can hold content too
        server_header=False,
        headers=list(app.HEADERS.items()),
        # Unless a reverse proxy is known to set X-Forwarded-For, a client could use it to escape its rate.
        proxy_headers=forwarders is not None,
        forwarded_allow_ips=forwarders,
    )

    async def serve() -> None:
        async with pool.running():
            on_ready()
            await uvicorn.Server(config).serve([listener])

    # Uvicorn raises the signal again when it has stopped, and SIGTERM's default would skip the workers' clean-up.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with suppress(KeyboardInterrupt):
        asyncio.run(serve())
