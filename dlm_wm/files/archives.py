"""The members of a zip or tar archive, as streams. Nothing is unpacked to disk."""

import io
import re
import tarfile
import zipfile
from collections.abc import Iterator
from typing import Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files.limits import Budget, metered

Members = Iterator[tuple[str, io.BufferedReader | WatermarkError]]

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_FINDER_FILES = re.compile(r"(^|/)(\._[^/]*|\.DS_Store)$")


def is_tar(head: bytes) -> bool:
    try:
        return bool(tarfile.TarInfo.frombuf(head[:512], "utf-8", "replace"))
    except tarfile.HeaderError:
        return False


def tar_members(file: io.BufferedReader, budget: Budget) -> Members:
    ended = False

    class Header(tarfile.TarInfo):
        """A tar header that raises when it is damaged or cut off. tarfile's own takes that for the archive's end."""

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
            archive.members.clear()  # tarfile keeps every header, so memory would grow with the archive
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
