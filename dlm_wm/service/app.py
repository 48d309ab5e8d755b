"""The routes."""

import asyncio
import json
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, Request, Security
from fastapi.responses import HTMLResponse, JSONResponse, Response
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from dlm_wm.service import page, schema
from dlm_wm.service.access import AccessControl
from dlm_wm.service.content import JSON, media_type
from dlm_wm.service.limits import MAX_DOCUMENTS, SHORT_BYTES, Limits, Refusal
from dlm_wm.service.pool import Pool
from dlm_wm.service.signing import Signer

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "no-referrer"}
_BEARER = HTTPBearer(auto_error=False, scheme_name="operator", description="Gets the whole detection, at any rate.")


class _AsciiJson(JSONResponse):
    """A JSON response in ASCII only, so that a saved result still verifies whatever encoding an editor gives it."""

    def render(self, content: Any) -> bytes:
        return json.dumps(content).encode() + b"\n"


def build(pool: Pool, access: AccessControl, signer: Signer, limits: Limits, detector_id: str) -> FastAPI:
    app = FastAPIOffline(
        title="dlm-wm detector",
        version=version("dlm-wm"),
        description=f"Looks for this provider's watermark, and signs the answer. No content is stored or logged.\n\n"
        f"Limits: {limits.max_bytes:,} bytes, {limits.max_characters:,} characters and {limits.timeout:g} seconds "
        f"for a request, and {limits.rate} for a client.",
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        default_response_class=_AsciiJson,
    )
    html, policy = page.render(limits, detector_id)

    @app.post("/v1/detect", responses=schema.RESPONSES, openapi_extra=schema.REQUEST, dependencies=[Security(_BEARER)])
    async def detect(request: Request) -> Response:
        """Look for the mark in a text or a file."""
        operator = access.admit(request.client.host if request.client else "", request.headers.get("Authorization"))
        content_type = request.headers.get("Content-Type", "")
        kind = media_type(content_type)
        stated = None if "Transfer-Encoding" in request.headers else int(request.headers.get("Content-Length", 0))
        _check_size(stated or 0, limits)
        short = kind == JSON and stated is not None and stated <= SHORT_BYTES
        with pool.pending(short):
            claims = await pool.read(content_type, await _body(request, limits), short, operator)
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        return _AsciiJson(signer.sign(claims | {"detector": detector_id, "time": now}))

    @app.get("/.well-known/jwks.json")
    async def public_key() -> dict[str, Any]:
        """The key that results are signed with, as a JWK set."""
        return signer.public_keys

    @app.head("/health", include_in_schema=False)
    @app.get("/health", responses={503: {"description": "No worker is running."}})
    async def health() -> Response:
        """The detector's id, its limits, and the number of its workers that are running."""
        alive, stated = pool.alive, asdict(limits) | {"max_documents": MAX_DOCUMENTS}
        report = {"status": "ok" if alive else "down", "detector": detector_id, "workers": alive, "limits": stated}
        return _AsciiJson(report, 200 if alive else 503)

    @app.get("/", include_in_schema=False)
    async def home() -> Response:
        return HTMLResponse(html, headers={"Content-Security-Policy": policy})

    @app.exception_handler(Refusal)
    async def refuse(request: Request, refusal: Refusal) -> Response:
        return _AsciiJson({"error": refusal.message}, refusal.status, refusal.headers)

    @app.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        return _AsciiJson({"error": f"{error.detail}. /docs lists the routes."}, error.status_code, error.headers)

    return app


async def _body(request: Request, limits: Limits) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(limits.timeout):
            async for chunk in request.stream():
                body += chunk
                _check_size(len(body), limits)
    except (TimeoutError, ClientDisconnect):
        message = f"The body did not arrive in {limits.timeout:g} seconds. Send it again."
        raise Refusal(408, message, {"Connection": "close"}) from None
    return bytes(body)


def _check_size(size: int, limits: Limits) -> None:
    if size > limits.max_bytes:
        raise Refusal(413, f"The request is over the limit of {limits.max_bytes:,} bytes. Split it into parts.")
