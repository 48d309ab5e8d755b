"""What one request may ask of the service, and how it is refused."""

from dataclasses import dataclass

from dlm_wm.errors import check_integer, check_number

SHORT_BYTES = 1 << 16  # a JSON body up to this size has a worker kept for it
MAX_PENDING = {True: 256, False: 32}  # short and other requests that may be under way at once
MAX_DOCUMENTS = 10_000  # in one upload: its rows, messages, members and attachments


@dataclass(frozen=True)
class Limits:
    """The most that one request, or one client, may ask."""

    max_bytes: int = 10_000_000  # of a request's body
    max_characters: int = 1_000_000  # of all the text in it, unpacked
    timeout: float = 30.0  # seconds for each of sending, waiting for a worker, and reading
    rate: str = "60/minute"  # for each client that has no token

    def __post_init__(self) -> None:
        check_integer("--max-bytes", self.max_bytes, 1)
        check_integer("--max-characters", self.max_characters, 1)
        check_number("--timeout", self.timeout, 0, exclusive=True)


class Refusal(Exception):
    """An HTTP error. Anyone may see its message, so that must not depend on the key."""

    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(status, message, headers)
        self.status, self.message, self.headers = status, message, headers
