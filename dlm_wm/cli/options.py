"""Options that several commands share. None stands for the library's default."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

DEFAULT_MODEL = "FacebookAI/roberta-base"

Model = Annotated[str, Option(help="A Hugging Face name, or a local folder.")]
Profile = Annotated[Path | None, Option(help="A TOML file of facts about the model, instead of a shipped one.")]
Tokenizer = Annotated[str | None, Option(help="Where the tokenizer is, if not with the model or where the key says.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object a line.")]

Bits = Annotated[int, Option(help="The width of an identity, up to 256. 0 marks presence alone.")]
SaltBits = Annotated[int | None, Option(help="Bits that vary from text to text, against forgery: 8 unless given.")]
Colors = Annotated[int | None, Option(help="2, 4, 8, 16 or 32. The model's profile has the default.")]
FragmentBits = Annotated[int | None, Option(help="Bits in each polynomial: 16 unless given, and at most 40.")]
Parity = Annotated[
    bool | None, Option(help="Add a parity fragment, so that less text names the identity. On if it can be.")
]
Context = Annotated[int, Option(help="Tokens hashed before each token: 1, or 2 to make forgery harder.")]

Strength = Annotated[float | None, Option(help="A fixed strength for the bias, instead of --pace. 0 is off.")]
Floor = Annotated[
    float | None, Option(help="Lift no token below this share of the best one's probability: 0.02 unless given.")
]
Protect = Annotated[
    bool, Option(help="Leave code, numbers, copied text and an answer's opening as the model has them.")
]
Prompts = Annotated[
    Path | None, Option(help="One prompt a line, or a table or JSON Lines with a text or prompt field.")
]
Patience = Annotated[int | None, Option(help="Setbacks after which a position accepts what comes.")]
Budget = Annotated[float | None, Option(help="Extra steps for a policy, as a share of the schedule's own.")]
Length = Annotated[int | None, Option(help="Tokens to write: 128 unless given.")]
Temperature = Annotated[float | None, Option(help="0 is greedy. The model's profile has the default.")]
TokensPerStep = Annotated[int | None, Option(help="Tokens committed in each step.")]
BatchSize = Annotated[int, Option(min=1, help="Prompts written at once.")]
Device = Annotated[str | None, Option(help="cpu, cuda, ... The default is cuda if there is one.")]
Dtype = Annotated[str, Option(help="auto, float32, bfloat16 or float16.")]
TrustRemoteCode = Annotated[bool, Option("--trust-remote-code", help="Run the Python code that ships with the model.")]

Paths = Annotated[list[str], Argument(metavar="FILE...", help="Files or folders; - is standard input.")]
Keys = Annotated[list[Path], Option("--key", help="A key file. Repeat it to cover rotated keys.")]
Identity = Annotated[str | None, Option(help="Test for this identity alone, which takes less text.")]
User = Annotated[str | None, Option(help="Test for this user's identity alone.")]
Candidates = Annotated[Path | None, Option(help="Name the match among these names or numbers: one a line, or a table.")]
Fpr = Annotated[float, Option(help="The false-positive rate allowed for each document.")]
Field = Annotated[
    str | None, Option(help="A table's column with the text, or a path such as messages[].content: text unless given.")
]
Encoding = Annotated[str | None, Option(help="The files' encoding, if the guess is wrong.")]
Spans = Annotated[bool, Option(help="Look for marked passages inside a longer text.")]
Algorithm = Annotated[str, Option(help="The search: auto, exhaustive, mitm or plain.")]
ProxyName = Annotated[
    str | None,
    Option(
        metavar="MODEL",
        help="Read with a language model, for more evidence: auto (the key's own), a name or folder, or the URL of an "
        "OpenAI-compatible server. 'length' needs no model.",
    ),
]
KnownPrompt = Annotated[str | None, Option("--prompt", help="For the proxy: what the model was asked, if you know.")]
KnownTemperature = Annotated[
    float | None, Option("--temperature", help="For the proxy: the temperature that the text was written at.")
]
PromptField = Annotated[str | None, Option(help="A table's column with each text's prompt.")]
TemperatureField = Annotated[str | None, Option(help="A table's column with each text's temperature.")]
ProxyTimeout = Annotated[float | None, Option(help="Seconds to wait for the proxy's server: 120 unless given.")]
