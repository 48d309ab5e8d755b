"""dlm-wm check."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.model_options import ChatOptions, DeviceMap, Pace, ProtectWords, Thinking, chat_options_from
from dlm_wm.cli.terminal import progress, say, say_json
from dlm_wm.watermark import Watermark


def check(
    key: Annotated[Path, Option(help="The key file.")],
    model: Annotated[str | None, Option(help="Another model with the key's tokenizer.")] = None,
    prompt: Annotated[list[str] | None, Option(help="A prompt like your users'. Repeat it for more texts.")] = None,
    length: o.Length = None,
    temperature: o.Temperature = None,
    tokens_per_step: o.TokensPerStep = None,
    pace: Pace = None,
    floor: Annotated[float | None, Option(help="The least share of the best token's probability to lift.")] = None,
    protect_words: ProtectWords = None,
    thinking: Thinking = None,
    chat_option: ChatOptions = None,
    seed: Annotated[int, Option(help="Another seed gives other texts.")] = 0,
    batch_size: o.BatchSize = 8,
    tokenizer: o.Tokenizer = None,
    device: o.Device = None,
    device_map: DeviceMap = None,
    dtype: o.Dtype = "auto",
    trust_remote_code: o.TrustRemoteCode = False,
    json: o.Json = False,
) -> None:
    """Run a model briefly, and say whether the mark gets in and how long a text must be.

    Exits with 0 if it gets in, 1 if not, and 2 if the model did not run.
    """
    wm = Watermark.load(key, tokenizer)
    with progress("Checking") as update:
        report = wm.check(
            model,
            prompt,
            length=length,
            temperature=temperature,
            tokens_per_step=tokens_per_step,
            pace=pace,
            floor=floor,
            protect_words=protect_words,
            thinking=thinking,
            chat_options=chat_options_from(chat_option),
            seed=seed,
            batch_size=batch_size,
            device=device,
            device_map=device_map,
            dtype=dtype,
            trust_remote_code=trust_remote_code,
            on_progress=update,
        )
    if json:
        say_json(report.to_dict())
    else:
        say(report.summary)
    raise Exit(2 if report.error else int(not report.marked))
