"""dlm-wm keygen."""

from pathlib import Path
from typing import Annotated

from typer import Option

from dlm_wm.cli import options as o
from dlm_wm.cli.model_options import KeyFormat
from dlm_wm.cli.terminal import say, say_json
from dlm_wm.watermark import Watermark


def keygen(
    model: o.Model,
    output: Annotated[Path, Option("--output", "-o", help="The key file. It is never overwritten.")],
    bits: o.Bits = 32,
    key_format: KeyFormat = None,
    colors: o.Colors = None,
    fragment_bits: o.FragmentBits = None,
    context: o.Context = 1,
    parity: o.Parity = None,
    salt_bits: o.SaltBits = None,
    paper: Annotated[bool, Option("--paper", help="The paper's scheme exactly: two colors, raw token ids.")] = False,
    tokenizer: o.Tokenizer = None,
    profile: o.Profile = None,
    trust_remote_code: Annotated[bool, Option("--trust-remote-code", help="Not needed: no model code is run.")] = False,
    json: o.Json = False,
) -> None:
    """Make a secret key for a model."""
    wm = Watermark.create(
        model,
        bits,
        colors,
        fragment_bits,
        context,
        paper,
        key_format=key_format,
        parity=parity,
        salt_bits=salt_bits,
        tokenizer=tokenizer,
        profile=profile,
    )
    wm.save(output)
    if json:
        facts = {"path": str(output), "key_id": wm.key.id, "model": wm.key.model, "format": wm.key.format.version}
        say_json(facts | vars(wm.key.layout))
    else:
        carried = f"identities of {bits} bits" if bits else "a mark with no identity"
        say(f"Wrote {output}: key {wm.key.id}, for {carried} in text from {wm.key.model}.")
        say("Keep it secret and back it up. With it anyone can forge the mark, and without it nobody can read it.")
