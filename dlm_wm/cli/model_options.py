"""Options of the commands that make keys or marked text."""

import json
from typing import Annotated, Any

from typer import Option

from dlm_wm.errors import WatermarkError

DeviceMap = Annotated[str | None, Option(help="auto or balanced spreads the model over the GPUs.")]
KeyFormat = Annotated[
    int | None,
    Option(
        "--format", help="The key format: 3, or 2 for older readers. --paper, --parity and --fragment-bits imply 2."
    ),
]
Pace = Annotated[
    float | None,
    Option(help="Bits of evidence a token to aim for. 0 takes only what sampling gives for free, under format 3."),
]
ProtectWords = Annotated[
    list[str] | None, Option("--protect-word", help="A word that the mark never puts in or takes out. Repeatable.")
]
Thinking = Annotated[
    tuple[str, str] | None,
    Option(metavar="OPEN CLOSE", help="The strings around a model's thinking, if its tokenizer does not tell."),
]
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
