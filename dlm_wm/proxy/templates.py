"""A prompt's token ids from a tokenizer's files alone, for a proxy that must work without transformers."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NoReturn

import jinja2
from jinja2.ext import Extension, loopcontrols
from jinja2.sandbox import ImmutableSandboxedEnvironment

from dlm_wm.detect.text.predictions import Chat
from dlm_wm.errors import WatermarkError, WatermarkWarning, first_line
from dlm_wm.loading import hub
from dlm_wm.loading.profiles import Sampling
from dlm_wm.proxy.causal import STOCK_REQUEST
from dlm_wm.scheme.vocabulary import Vocabulary


class PromptEncoder:
    """Gives the ids that transformers would: a chat template is Jinja, with a few helpers that transformers defines."""

    def __init__(self, vocabulary: Vocabulary, sampling: Sampling) -> None:
        settings = _tokenizer_settings(vocabulary)
        stated = {role: _content(token) for role, token in settings.items() if role.endswith("_token")}
        self._vocabulary, self._sampling = vocabulary, sampling
        self._special = {role: token for role, token in stated.items() if isinstance(token, str)}
        source = settings.get("chat_template")
        if isinstance(source, list):  # several, each with a name
            source = next((each["template"] for each in source if each["name"] == "default"), None)
        with template_errors():
            self._template = _environment().from_string(source) if source else None

    @property
    def start_token(self) -> int:
        stated = (self._special.get(role) for role in ("bos_token", "eos_token"))
        ids = [self._vocabulary.tokenizer.token_to_id(token) for token in stated if token]
        return next((each for each in ids if each is not None), min(self._vocabulary.special, default=0))

    def encode(self, prompt: str | Chat | None) -> list[int]:
        """With no prompt, a chat model gets the stock request."""
        if not (self._template and self._sampling.chat) and isinstance(prompt, str | None):
            encoding = self._vocabulary.tokenizer.encode(_valid(prompt or ""))
            ids, added = encoding.ids, encoding.special_tokens_mask
            while len(ids) > 1 and added[len(ids) - 1]:  # the text follows, so there is no closing token
                ids.pop()
            return ids
        if self._template is None:
            raise WatermarkError("This model's tokenizer has no chat template. Give the prompt as text.")
        request = STOCK_REQUEST if prompt is None else prompt
        messages = [{"role": "user", "content": request}] if isinstance(request, str) else request
        variables = self._special | {"tools": None, "documents": None} | self._sampling.chat_options
        with template_errors():
            text = self._template.render(variables, messages=messages, add_generation_prompt=True)
        return self._vocabulary.encode(_valid(text))


@contextmanager
def template_errors() -> Iterator[None]:
    try:
        yield
    except (jinja2.TemplateError, TypeError) as error:  # a TypeError: the template joined text to something else
        raise WatermarkError(
            f"The model's chat template failed on the prompt: {first_line(error)}. Give the prompt as plain text."
        ) from None


def _tokenizer_settings(vocabulary: Vocabulary) -> dict[str, Any]:
    """tokenizer_config.json, with the template from its own file if it has one. Without them a text is still read."""
    name, revision = vocabulary.name, vocabulary.revision
    settings: dict[str, Any] = {}
    try:
        settings = hub.read_json(name, "tokenizer_config.json", revision)
        path = hub.find_file(name, "chat_template.jinja", download="chat_template" not in settings, revision=revision)
    except WatermarkError as error:
        message = f"The proxy reads without a chat template, so a chat model gives less evidence. {error}"
        warnings.warn(message, WatermarkWarning, stacklevel=2)
        return settings
    return settings | {"chat_template": path.read_text(encoding="utf-8")} if path else settings


class _GenerationTag(Extension):
    """`{% generation %}` marks the assistant's turns for training. Here it only has to parse."""

    tags = {"generation"}  # noqa: RUF012 (Jinja's own attribute)

    def parse(self, parser: Any) -> Any:
        next(parser.stream)
        return parser.parse_statements(("name:endgeneration",), drop_needle=True)


def _environment() -> jinja2.Environment:
    def refuse(message: str) -> NoReturn:
        raise jinja2.TemplateError(message)

    extensions: list[type[Extension]] = [loopcontrols, _GenerationTag]
    environment = ImmutableSandboxedEnvironment(trim_blocks=True, lstrip_blocks=True, extensions=extensions)
    environment.filters["tojson"] = lambda value, **options: json.dumps(value, **{"ensure_ascii": False} | options)
    environment.globals.update(raise_exception=refuse, strftime_now=lambda form: datetime.now().strftime(form))
    return environment


def _content(token: object) -> object:
    return token.get("content") if isinstance(token, Mapping) else token


def _valid(text: str) -> str:
    return text.encode(errors="replace").decode()  # tokenizers refuse lone surrogates
