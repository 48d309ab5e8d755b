"""Loading a tokenizer without transformers, and without running a model's remote code."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.loading import hub
from dlm_wm.scheme.key import Key
from dlm_wm.scheme.vocabulary import Vocabulary

_MASK_TOKENS = ("<mask>", "[MASK]", "<|mask|>", "<|mdm_mask|>", "<MASK>", "|<MASK>|")


def find_mask_id(vocabulary: Vocabulary) -> int | None:
    """The mask token, by its usual spellings or else by the tokenizer's settings."""
    tokenizer, name = vocabulary.tokenizer, vocabulary.name
    if found := [token for token in map(tokenizer.token_to_id, _MASK_TOKENS) if token in vocabulary.special]:
        return found[0]
    settings = {} if hub.is_gone(name) else hub.read_json(name, "tokenizer_config.json", vocabulary.revision)
    stated = settings.get("mask_token")
    stated = stated.get("content") if isinstance(stated, dict) else stated
    return tokenizer.token_to_id(stated) if stated else None


def vocabulary_for(key: Key, name: str) -> Vocabulary:
    """From `name`, at the key's revision. Any other with the key's digest will do, and one at hand needs no network."""
    filename = _filename(key.split_pattern)
    if key.revision and not hub.find_file(name, filename, download=False, revision=key.revision):
        at_hand = hub.find_file(name, filename, download=False) and load_vocabulary(name, key.split_pattern)
        if at_hand and at_hand.sha256 == key.vocabulary_sha256:
            return at_hand
    if key.revision and name == key.tokenizer:
        with suppress(WatermarkError):  # a mirror may lack the revision
            return load_vocabulary(name, key.split_pattern, key.revision)
    return load_vocabulary(name, key.split_pattern)


def _filename(split_pattern: str | None) -> str:
    return "vocab.json" if split_pattern else "tokenizer.json"


def load_vocabulary(name: str, split_pattern: str | None = None, revision: str | None = None) -> Vocabulary:
    path = hub.find_file(name, _filename(split_pattern), revision=revision)
    if path is None:
        raise WatermarkError(
            f"{name} has no {_filename(split_pattern)}. Save its tokenizer with transformers' "
            "save_pretrained, and name that folder with --tokenizer."
        )
    return _load(name, path, path.stat().st_mtime_ns, split_pattern)


@lru_cache(maxsize=8)
def _load(name: str, path: Path, modified: int, split_pattern: str | None) -> Vocabulary:
    try:
        tokenizer = _byte_level(name, path, split_pattern) if split_pattern else Tokenizer.from_file(str(path))
    except Exception as error:  # tokenizers raises bare Exceptions
        raise WatermarkError(f"Cannot load the tokenizer of {name}: {first_line(error)}. Download it again.") from None
    return Vocabulary(name, tokenizer, hub.revision_of(name, path))


def _byte_level(name: str, vocab: Path, split_pattern: str) -> Tokenizer:
    """A tokenizer that ships as vocab.json and merges.txt, rebuilt without running its remote code."""
    revision = hub.revision_of(name, vocab)
    tokenizer = Tokenizer(models.BPE.from_file(str(vocab), str(hub.find_file(name, "merges.txt", revision=revision))))
    tokenizer.normalizer = normalizers.NFC()
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex(split_pattern), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    tokenizer.decoder = decoders.ByteLevel()
    added = hub.read_json(name, "tokenizer_config.json", revision).get("added_tokens_decoder", {})
    for token in sorted(added, key=int):
        tokenizer.add_tokens([AddedToken(added[token]["content"], special=added[token]["special"], normalized=False)])
    return tokenizer
