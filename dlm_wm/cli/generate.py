"""dlm-wm generate."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.model_options import ChatOptions, DeviceMap, Pace, ProtectWords, Thinking, chat_options_from
from dlm_wm.cli.terminal import note, progress, say, say_json
from dlm_wm.embed.policies import POLICIES
from dlm_wm.errors import WatermarkError
from dlm_wm.files.lists import read_prompts
from dlm_wm.scheme.identity import format_identity, parse_identity
from dlm_wm.watermark import Watermark

_VERDICTS = {
    "key": "reads back from this text",
    "model": "should read back from this text with the model (detect --proxy), but does NOT with the key alone",
    "no": "does NOT read back from this text",
}


def generate(
    key: Annotated[Path, Option(help="The key file.")],
    prompt: Annotated[str | None, Argument(help="The text to go on from.")] = None,
    prompts: o.Prompts = None,
    identity: Annotated[str | None, Option(help="The identity to embed, such as 0xC0FFEE.")] = None,
    user: Annotated[str | None, Option(help="Derive the identity from this name and the key.")] = None,
    policy: Annotated[str | None, Option(help=f"One of {', '.join(POLICIES)}.")] = None,
    strength: o.Strength = None,
    pace: Pace = None,
    floor: o.Floor = None,
    protect: o.Protect = True,
    salt: Annotated[int | None, Option(help="The text's salt. The mark chooses one unless given.")] = None,
    patience: o.Patience = None,
    budget: o.Budget = None,
    length: o.Length = None,
    temperature: o.Temperature = None,
    top_k: Annotated[int | None, Option(help="Draw from this many tokens; 0 is all.")] = None,
    top_p: Annotated[float | None, Option(help="Draw from the likeliest tokens with this much probability.")] = None,
    block_length: Annotated[int | None, Option(help="Tokens in a block.")] = None,
    tokens_per_step: o.TokensPerStep = None,
    remasking: Annotated[str | None, Option(help="low_confidence or random.")] = None,
    chat: Annotated[bool | None, Option(help="Apply the tokenizer's chat template, if it has one.")] = None,
    protect_words: ProtectWords = None,
    thinking: Thinking = None,
    chat_option: ChatOptions = None,
    suffix: Annotated[str, Option(help="Fill the gap between the prompt and this text.")] = "",
    seed: Annotated[int | None, Option(help="Makes the text repeatable.")] = None,
    batch_size: o.BatchSize = 8,
    model: Annotated[str | None, Option(help="Another model with the key's tokenizer.")] = None,
    tokenizer: o.Tokenizer = None,
    device: o.Device = None,
    device_map: DeviceMap = None,
    dtype: o.Dtype = "auto",
    trust_remote_code: o.TrustRemoteCode = False,
    strict: Annotated[bool, Option("--strict", help="Stop at a text that does not carry its identity.")] = False,
    read_with: Annotated[
        str, Option(help="key, or model: count a text as verified if a reader who has the model would name it.")
    ] = "key",
    json: o.Json = False,
) -> None:
    """Write text that carries an identity."""
    if (prompt is None) == (prompts is None):
        raise WatermarkError("Give either a prompt or --prompts FILE.")
    wm = Watermark.load(key, tokenizer)
    bits = wm.key.layout.bits
    if (identity is None) == (user is None) and (bits or user is not None):
        raise WatermarkError("Give either --identity or --user, to say whose text this is.")
    number = parse_identity(identity, bits) if user is None else wm.identity_of(user)
    carried = f"Identity {number:#x}" if bits else "The mark"
    with progress("Writing") as update:
        results = wm.stream(
            [prompt or ""] if prompts is None else read_prompts(prompts),
            number,
            policy,
            strength=strength,
            pace=pace,
            floor=floor,
            protect_words=protect_words,
            thinking=thinking,
            protect=protect,
            salt=salt,
            patience=patience,
            budget=budget,
            length=length,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            block_length=block_length,
            tokens_per_step=tokens_per_step,
            remasking=remasking,
            chat=chat,
            chat_options=chat_options_from(chat_option),
            suffix=suffix,
            seed=seed,
            batch_size=batch_size,
            model=model,
            device=device,
            device_map=device_map,
            dtype=dtype,
            trust_remote_code=trust_remote_code,
            strict=strict,
            read_with=read_with,  # type: ignore[arg-type]  # the library checks it
            on_progress=update,
        )
        for result in results:
            if json:
                fields = {
                    name: getattr(result, name)
                    for name in ("text", "identity", "verified", "readable", "forward_passes")
                }
                say_json(fields | {"identity": format_identity(result.identity)})
            else:
                say(result.text)
                note(f"{carried} {_VERDICTS[result.readable or 'no']}.")
