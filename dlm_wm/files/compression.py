"""Compressed streams: gzip, bzip2, xz and zstd, recognized by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import sys
from typing import Any

from dlm_wm.files.extras import extra
from dlm_wm.files.limits import Budget, metered

COMPRESSED_SUFFIX = re.compile(r"\.(gz|gzip|bz2|xz|lzma|zst|zstd)$", re.IGNORECASE)


def _zstd(file: Any) -> Any:
    zstd = extra("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd", "documents")
    window = zstd.DecompressionParameter.window_log_max  # corpora are often packed with --long=31
    return zstd.ZstdFile(file, options={window: window.bounds()[1]})


_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00|\x5d\x00\x00..\xff{8}": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,
}


def decompressed(file: io.BufferedReader, head: bytes, budget: Budget) -> io.BufferedReader | None:
    opener = next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, head, re.DOTALL)), None)
    return opener and metered(opener(file), budget.spend_on)
