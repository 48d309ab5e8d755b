"""A second implementation of docs/format.md, in plain Python. It shares no code with the package."""

import hashlib
import unicodedata
from functools import reduce
from operator import xor

Q = 2**61 - 1


def vectors(key, tokenizer, tokens, identity, salt=0):
    def keyed(purpose, message, size=32):
        return hashlib.blake2b(message, key=bytes.fromhex(key["secret"]), person=purpose, digest_size=size).digest()

    def words(purpose, message):
        return [int.from_bytes(keyed(purpose, message)[i : i + 8]) for i in range(0, 32, 8)]

    def label(token):
        text = tokenizer.decode([token])
        if key["paper"]:
            return b"i" + token.to_bytes(4)
        if "\ufffd" in text:
            return b"v" + tokenizer.id_to_token(token).encode()
        text = unicodedata.normalize("NFKC", text).casefold()
        text = "".join("'" if c in "‘’‚‛‹›′" else '"' if c in "“”„‟«»" else c for c in text)
        return b"t" + text.strip().encode()

    bits = key["bits"] + key.get("salt_bits", 0)
    half, identity = bits // 2, identity * 2 ** key.get("salt_bits", 0) + salt
    low, high = identity % 2**half, identity >> half
    for number in range(0 if key["paper"] else 8):
        source = (low if number % 2 else high).to_bytes(16 if bits <= 256 else 32)
        mask = int.from_bytes(keyed(b"permute", bytes([number]) + source))
        low, high = (low, high ^ mask % 2 ** (bits - half)) if number % 2 else (low ^ mask % 2**half, high)
    rest, count, fragments = low | high << half, -(-bits // key["fragment_bits"]), []
    for j in range(count):
        rest, value = divmod(rest, 2 ** (bits // count + (j < bits % count)))
        fragments.append(value)
    fragments += [reduce(xor, fragments)] if key["parity"] else []

    def polynomial(value, point, pad):
        return (pad + sum(pow(point, i, Q) for i in range(40) if value >> i & 1)) % Q

    def demand(digest):
        value, point, pad = fragments[digest[1] % len(fragments)], digest[2] % Q, 0 if key["paper"] else digest[3] % Q
        return polynomial(value, point, pad) % key["colors"]

    labels = [label(token) for token in tokens]
    digests = contexts = [words(b"token", each) for each in labels]
    if key["context"] == 2:
        contexts = [words(b"context", len(a).to_bytes(4) + a + labels[i + 1]) for i, a in enumerate(labels[:-1])]

    spellings = [(tokenizer.id_to_token(token) or "").encode() for token in range(tokenizer.get_vocab_size())]
    vocabulary = hashlib.sha256(b"".join(len(each).to_bytes(4) + each for each in spellings)).hexdigest()
    settings = [int(key[name]) for name in ("bits", "colors", "fragment_bits", "context", "paper", "parity")]
    settings += [key[name] for name in ("salt_bits", "seal_percent", "check_percent") if name in key]
    name = keyed(b"key-id", " ".join(map(str, [*settings, vocabulary])).encode(), 8).hex()
    common = {
        "key": key | {"id": name, "tokenizer": key["tokenizer"] | {"sha256": vocabulary}},
        "fragments": fragments,
        "user": hex(int.from_bytes(keyed(b"user", "Zoë".encode())) % 2 ** key["bits"]) if key["bits"] else None,
    }
    if key["version"] < 3:
        return common | {"colors": [each[0] % key["colors"] for each in digests], "demands": [*map(demand, contexts)]}

    def long_words(purpose, message):
        digest = keyed(purpose, message, 64)
        return [int.from_bytes(digest[i : i + 8]) for i in range(0, 64, 8)]

    states = [0]
    for j, value in enumerate(fragments):
        states.append(mix(states[-1] ^ long_words(b"chain", bytes([j, value // 8]))[value % 8]))
    checks = states[3:-1:3] if key["check_percent"] else []
    values, offsets = fragments + [0] * (len(checks) + 1), [0] * count + checks + states[-1:]
    seal_bins, check_bins = (4096 * key[name] // 100 for name in ("seal_percent", "check_percent"))
    graded, parts, ranks = [long_words(b"graded", each) for each in labels], [], []
    for i in range(key["context"], len(labels)):
        token, before, older = graded[i], graded[i - 1], graded[i - 2] if key["context"] == 2 else [0] * 8
        cell = (token[1] + (before[1] >> 16) + (older[1] >> 32)) % 4096
        if cell < seal_bins:
            part = len(values) - 1
        elif cell < seal_bins + check_bins:
            part = count + (cell - seal_bins) % len(checks)
        else:
            part = (cell - seal_bins - check_bins) % count
        parts.append(part)
        ranks.append(
            mix(polynomial(values[part], before[2] % Q, before[3] % Q) ^ offsets[part] ^ token[0] ^ older[4]) >> 41
        )
    return common | {"offsets": [hex(each) for each in offsets], "parts": parts, "ranks": ranks}


def mix(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
    return x ^ x >> 31
