"""JSON requests to an OpenAI-compatible server, with every failure turned into a ProxyError that says what to do."""

import http.client
import json
import os
import re
from contextlib import closing
from typing import Any
from urllib.parse import unquote, urlsplit

from dlm_wm.detect.text.predictions import ProxyError
from dlm_wm.errors import WatermarkError, check_number, first_line

API_KEY_VARIABLE = "DLM_WM_PROXY_API_KEY"
DEFAULT_TIMEOUT = 120.0  # seconds
_LONGEST_REPLY = 100_000_000  # bytes
_QUOTED = 300  # characters of the server's own message
_OVER_CONTEXT = re.compile(r"context length|max_model_len|maximum model length|too long|longer than", re.IGNORECASE)


class ServerDown(ProxyError):
    """The server did not answer, so further requests would only wait as long."""


class Client:
    """It follows no redirect and uses no HTTP proxy, so the text and the API key go to the named host alone."""

    def __init__(self, url: str, timeout: float = DEFAULT_TIMEOUT) -> None:
        check_number("--proxy-timeout", timeout, 0, 86_400, exclusive=True)
        if "@" in url.partition("#")[0] or "?" in url:  # not quoted: it may hold a secret
            raise WatermarkError(
                f"The proxy's URL must have no user, password or query. Put an API key in {API_KEY_VARIABLE}."
            )
        try:
            parts = urlsplit(url)
            host, self._port = parts.hostname, parts.port
        except ValueError:
            host = None
        if not host or not re.fullmatch("[!-~]+", url.partition("#")[0]):
            raise WatermarkError(f"{url!r} is no server's address. Give one such as http://localhost:8000/v1.")
        self._host, self._secure, self._timeout = host, parts.scheme == "https", timeout
        self._path = re.sub(r"(/chat)?/completions$|/models$", "", parts.path.rstrip("/")) or "/v1"
        self.url, self.model = f"{parts.scheme}://{parts.netloc}{self._path}", unquote(parts.fragment) or None
        self._api_key = os.environ.get(API_KEY_VARIABLE, "").strip()
        if not re.fullmatch("[!-~]*", self._api_key):
            raise WatermarkError(f"{API_KEY_VARIABLE} must be one line of ASCII characters, with no spaces.")

    def request(self, route: str, body: dict[str, Any] | None = None) -> Any:
        """A POST, or with no body a GET."""
        status, data = self._exchange(route, body)
        try:
            reply = json.loads(data)
        except (ValueError, RecursionError):
            reply = None
        if status != 200 or (isinstance(reply, dict) and reply.get("error")):
            raise self._refusal(route, status, reply)
        if reply is None:
            raise self.error("did not answer in JSON. Check that the URL is that of an OpenAI-compatible API.")
        return reply

    def error(self, what: str) -> ProxyError:
        return ProxyError(self._scrubbed(f"The proxy at {self.url} {what}"))

    def _exchange(self, route: str, body: dict[str, Any] | None) -> tuple[int, bytes]:
        kind = http.client.HTTPSConnection if self._secure else http.client.HTTPConnection
        headers = {"Content-Type": "application/json", "Accept": "application/json"}
        if self._api_key:
            headers["Authorization"] = f"Bearer {self._api_key}"
        method, data = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
        try:
            with closing(kind(self._host, self._port or kind.default_port, timeout=self._timeout)) as connection:
                connection.request(method, self._path + route, data, headers)
                response = connection.getresponse()
                content = response.read(_LONGEST_REPLY)
                if response.length:  # the bytes that were promised and did not come
                    raise self.error("sent a reply that was cut short. Check the server's log, and try again.")
                return response.status, content
        except TimeoutError:
            what = f"did not answer in {self._timeout:g} seconds. Try when it is less busy, or raise --proxy-timeout."
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            cause = first_line(Exception(self._scrubbed(str(getattr(error, "strerror", None) or error))))
            what = f"cannot be reached: {cause}. Check the URL, and that the server is running."
        raise ServerDown(str(self.error(what)))

    def _refusal(self, route: str, status: int, reply: object) -> ProxyError:
        while isinstance(reply, dict):  # servers nest the message differently
            reply = reply.get("error") or reply.get("message") or reply.get("detail")
        said = " ".join(self._scrubbed(str(reply or "")).split())[:_QUOTED].rstrip(".")
        if status in (401, 403):  # its message is left out, since some servers quote a part of the key
            fix = "Check the API key in" if self._api_key else "Put its API key in"
            return self.error(f"refused access (HTTP {status}). {fix} {API_KEY_VARIABLE}.")
        if _OVER_CONTEXT.search(said):
            fix = "The text is over its context: split the text, shorten the prompt, or raise its --max-model-len."
        elif 300 <= status < 400:
            fix = "A redirect is not followed: give the final URL."
        elif status in (404, 405):
            fix = f"Give the URL under which it has {route}, which usually ends in /v1."
        elif status == 429 or status >= 500:
            fix = "Check the server's log, and try again."
        else:
            fix = "It must return the log-probabilities of a given text, as vLLM does for echo with logprobs."
        return self.error(f"refused the request (HTTP {status}{said and ': '}{said}). {fix}")

    def _scrubbed(self, text: str) -> str:
        return text.replace(self._api_key, "***") if self._api_key else text
