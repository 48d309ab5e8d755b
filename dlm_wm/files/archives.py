"""Compressed streams, and the members of zip and tar archives. Nothing is unpacked to disk."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
from collections.abc import Iterator
from typing import Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files.extras import extra
from dlm_wm.files.limits import Budget, metered

Members = Iterator[tuple[str, io.BufferedReader | WatermarkError]]

COMPRESSED_SUFFIX = re.compile(r"\.(gz|gzip|bz2|xz|lzma|zst|zstd)$", re.IGNORECASE)
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_FINDER_FILES = re.compile(r"(^|/)(\._[^/]*|\.DS_Store)$")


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


def is_tar(head: bytes) -> bool:
    try:
        return bool(tarfile.TarInfo.frombuf(head[:512], "utf-8", "replace"))
    except tarfile.HeaderError:
        return False


def tar_members(file: io.BufferedReader, budget: Budget) -> Members:
    ended = False

    class Header(tarfile.TarInfo):
        """tarfile takes a damaged header, or a cut, for the archive's end."""

        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
            nonlocal ended
            try:
                header = super().fromtarfile(archive)
            except tarfile.HeaderError as error:
                ended |= type(error).__name__ == "EOFHeaderError"
                if not ended or type(error).__name__ == "InvalidHeaderError":
                    raise WatermarkError("The rest of the archive is damaged or cut off. Get it again.") from None
                raise
            ended = False
            return header

    archive: Any
    with tarfile.open(fileobj=file, mode="r|", tarinfo=Header, ignore_zeros=True, errors="replace") as archive:
        while member := archive.next():
            archive.members.clear()  # or memory grows with the corpus
            if member.isfile() and not _FINDER_FILES.search(member.name):
                yield member.name, metered(archive.extractfile(member), budget.spend_on if member.issparse() else len)


def zip_members(archive: zipfile.ZipFile, budget: Budget) -> Members:
    for member in archive.infolist():
        if not member.is_dir() and not _FINDER_FILES.search(member.filename):
            try:
                yield member.filename, open_member(archive, member, budget)
            except WatermarkError as error:
                yield member.filename, error


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, budget: Budget) -> io.BufferedReader:
    if member.flag_bits & 1:
        raise WatermarkError("It is encrypted. Unpack the archive with its password.")
    # zipfile unpacks the other methods with no bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise WatermarkError("It is zipped by a method other than Deflate. Unpack the archive first.")
    try:
        return metered(archive.open(member), budget.spend_on)
    except (zipfile.BadZipFile, NotImplementedError) as error:
        raise WatermarkError(f"The archive is damaged here: {first_line(error)}. Get it again.") from None
