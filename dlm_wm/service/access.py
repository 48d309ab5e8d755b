"""Who is asking: the operator, or a member of the public, whose rate is limited."""

import hashlib
import hmac
import ipaddress
import math
import os
import re
import time
from pathlib import Path

from limits import parse_many
from limits.storage import MemoryStorage
from limits.strategies import FixedWindowRateLimiter

from dlm_wm.errors import WatermarkError
from dlm_wm.files.lists import read_lines
from dlm_wm.service.limits import Refusal

TOKEN_VARIABLE = "DLM_WM_TOKEN"
_TOKEN = re.compile("[!-~]{16,512}")


def read_token(path: Path | None) -> str | None:
    """From a file, or else the environment. Every user of a machine can see a command line."""
    token = os.environ.get(TOKEN_VARIABLE) if path is None else "\n".join(read_lines(path, "tokens").values())
    if token is not None and not _TOKEN.fullmatch(token := token.strip()):
        raise WatermarkError(
            f"The token in {path or TOKEN_VARIABLE} must be one line of 16 to 512 ASCII characters, with no spaces. "
            "Make one with `openssl rand -hex 32`."
        )
    return token


def parse_forwarders(listed: str | None) -> list[str] | None:
    """The reverse proxies' addresses and networks. Uvicorn takes anything, and never matches what is neither."""
    if listed is None:
        return None
    entries = [entry.strip() for entry in listed.split(",") if entry.strip()]
    if entries == ["*"]:
        return entries
    for entry in entries or [listed]:
        try:
            ipaddress.ip_network(entry)
        except ValueError:
            raise WatermarkError(
                f"--forwarded-allow-ips takes IP addresses or networks with commas between, such as "
                f"127.0.0.1,10.0.0.0/8, or * alone. {entry!r} is neither.{_network_hint(entry)}"
            ) from None
    return entries


def _network_hint(entry: str) -> str:
    try:
        return f" For its whole network, write {ipaddress.ip_network(entry, strict=False)}."
    except ValueError:
        return " Give no host name and no port."


class AccessControl:
    """Recognizes the operator's token, and limits the rate of every other client."""

    def __init__(self, token: str | None, rate: str) -> None:
        self._digest = None if token is None else _digest(token)
        self._limiter = FixedWindowRateLimiter(MemoryStorage())
        try:
            self._rates = parse_many(rate)
        except ValueError:
            self._rates = []
        if not self._rates or re.search(r"(/|per)\s*0+\s*[a-z]", rate.lower()):  # 0 seconds would be read as 1
            raise WatermarkError(f"--rate must look like 60/minute or '10/second;1000/day', not {rate!r}.")

    def admit(self, address: str, authorization: str | None) -> bool:
        """Whether the client is the operator. A wrong token gets an error, not the public answer, so a typo shows."""
        scheme, _, token = (authorization or "").partition(" ")
        bearer = scheme.lower() == "bearer"  # any other scheme is meant for a reverse proxy in front of us
        if bearer and self._digest and hmac.compare_digest(_digest(token.strip()), self._digest):
            return True
        self._count(client_of(address))
        if bearer:
            message = "The token is not the operator's. Check it, or send none to get the public answer."
            raise Refusal(401, message, {"WWW-Authenticate": "Bearer"})
        return False

    def _count(self, client: str) -> None:
        for rate in self._rates:
            if not self._limiter.hit(rate, client):
                wait = max(1, math.ceil(self._limiter.get_window_stats(rate, client).reset_time - time.time()))
                message = f"You are over the limit of requests: {rate}. Try again in {wait:,} seconds."
                raise Refusal(429, message, {"Retry-After": str(wait)})


def client_of(address: str) -> str:
    """The name under which an address is rate-limited. For IPv6 that is its /64, which one subscriber has whole."""
    try:
        parsed = ipaddress.IPv6Address(address)
    except ValueError:
        return address
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))


def _digest(token: str) -> bytes:
    """Digests have one length, so comparing them does not give away the token's."""
    return hashlib.sha256(token.encode()).digest()
