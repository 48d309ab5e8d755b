"""The description of the routes, for the OpenAPI page."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from dlm_wm.service.content import FORM, JSON


class Content(BaseModel):
    """What the result is about."""

    kind: Literal["text", "file"]
    sha256: str = Field(description="Of the text in UTF-8, or of the file's bytes.")
    name: str | None = Field(None, description="The file's. It and the next two decided what was read.")
    field: str | None = None
    encoding: str | None = None


class Result(BaseModel):
    """A signed answer. With the operator's token it also holds the detection: `identity`, `p_value` and more."""

    model_config = ConfigDict(extra="allow")

    watermarked: bool | None = Field(description="null if no mark was found, but some text was too short or unread.")
    too_short: bool = Field(description="No mark was found, and a document held too little text to tell.")
    partly_unread: bool = Field(description="A part of the file could not be read. The summary names it.")
    summary: str = Field(description="The answer in words.")
    content: Content
    fpr: float = Field(description="The false-positive rate allowed for the whole request.")
    detector: str = Field(description="The detector's id. It changes with its keys and options.")
    time: str = Field(description="UTC, in RFC 3339.")
    jws: str = Field(description="All the other fields, signed with Ed25519, as a compact JWS.")


class Problem(BaseModel):
    """The body of every error response."""

    error: str = Field(description="The cause, and the fix.")


_REFUSALS = {
    400: "The body is damaged.",
    401: "The token is wrong.",
    403: "Only the operator can give a prompt or a temperature.",
    408: "The body came too slowly.",
    413: "The body, or the text in it, is too large.",
    415: "The body is neither JSON nor a form.",
    422: "The fields are wrong, or nothing in the file could be read.",
    429: "Too many requests. See Retry-After.",
    500: "Reading failed.",
    502: "The detector's language model could not read the text.",
    503: "The detector is busy. See Retry-After.",
    504: "Reading took too long.",
}
RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"model": Result, "description": "The signed result."},
    **{status: {"model": Problem, "description": description} for status, description in _REFUSALS.items()},
}


def _object(**properties: dict[str, Any]) -> dict[str, Any]:
    """The first property is required."""
    required = list(properties)[:1]
    return {"schema": {"type": "object", "properties": properties, "required": required, "additionalProperties": False}}


_PROMPT: dict[str, Any] = {
    "type": "string",
    "default": "",
    "description": "Operator only, with a proxy: what the model was asked.",
}
_TEMPERATURE: dict[str, Any] = {
    "type": "string",
    "default": "",
    "description": "Operator only, with a proxy: such as 0.7.",
}

# Written out, because the framework's own parsing spools uploads to disk, and its errors repeat the content.
REQUEST = {
    "security": [{}],  # the token is optional
    "requestBody": {
        "required": True,
        "content": {
            JSON: _object(
                text={"type": "string"},
                prompt=_PROMPT | {"type": ["string", "array", "null"], "default": None},
                temperature=_TEMPERATURE | {"type": ["number", "null"], "default": None},
            ),
            FORM: _object(
                file={"type": "string", "format": "binary"},
                field={"type": "string", "default": "", "description": "The column with the text, in a table."},
                encoding={"type": "string", "default": "", "description": "The file's, if the guess is wrong."},
                prompt=_PROMPT,
                temperature=_TEMPERATURE,
            ),
        },
    },
}
