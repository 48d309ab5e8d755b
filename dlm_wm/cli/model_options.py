"""Options of the commands that load a model and prompt it."""

import json
from typing import Annotated, Any

from typer import Option

from dlm_wm.errors import WatermarkError

DeviceMap = Annotated[str | None, Option(help="auto or balanced spreads the model over the GPUs.")]
ChatOptions = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="For the chat template, such as enable_thinking=false.")
]


def chat_options_from(pairs: list[str] | None) -> dict[str, Any] | None:
    options = {}
    for pair in pairs or ():
        name, equals, value = pair.partition("=")
        if not (name and equals):
            raise WatermarkError(f"A chat option is NAME=VALUE, such as enable_thinking=false, not {pair!r}.")
        try:  # as text, "False" would be true
            options[name] = json.loads(value.lower() if value.lower() in ("true", "false") else value)
        except ValueError:
            options[name] = value
    return options or None
