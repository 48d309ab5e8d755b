"""From one file to the documents in it, through any layers of compression, archives, mail and tables."""

import hashlib
import io
import posixpath
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files import archives, compression, limits, mail, mbox, tables
from dlm_wm.files.encodings import SAMPLE
from dlm_wm.files.extracts import Extract, counted, only_pictures, some
from dlm_wm.files.formats import PICTURE, extract
from dlm_wm.files.garbling import with_garbling
from dlm_wm.files.limits import Budget, Exhausted
from dlm_wm.files.office import is_package


@dataclass(frozen=True)
class Document:
    """One text to detect in: a file, a row or a mail part. Bytes are parsed in `read`, so a scan's workers do it."""

    source: str  # a path, then :number for a row or a message, and !name for what is inside
    content: str | bytes | WatermarkError
    suffix: str = ""
    encoding: str | None = None
    unread: tuple[str, ...] = ()  # with why_short, as in Extract: what the enclosing mail or table left out
    why_short: str | None = None
    depth: int = 0
    columns: Mapping[str, Any] = field(default_factory=dict)  # as in Extract

    def text(self) -> str:
        if (read := self.read()).error:
            raise WatermarkError(read.error)
        return read.text

    def read(self, budget: Budget | None = None) -> Extract:
        size = len(self.content) if isinstance(self.content, bytes) else 0
        try:
            read = self._read(budget or Budget(read=size))
        except WatermarkError as error:
            return Extract(source=self.source, error=str(error))
        damaged = counted(read.text.count("\ufffd"), "damaged character")
        return with_garbling(replace(read, unread=read.unread + damaged))

    def digest(self) -> bytes:
        """A hash of everything that this document's result depends on."""
        content = self.content if isinstance(self.content, bytes) else str(self.content).encode(errors="surrogatepass")
        about = ascii((self.encoding, self.unread, self.why_short)) + (ascii(self.columns) if self.columns else "")
        return hashlib.sha256(content).digest() + about.encode()

    def _read(self, budget: Budget) -> Extract:
        """The text of embedded files follows the document's own."""
        if isinstance(self.content, WatermarkError):
            raise self.content
        if isinstance(self.content, str):
            return Extract(self.content, self.unread, self.why_short, self.source, columns=self.columns)
        inside: list[Extract] = []

        def embed(name: str, data: bytes) -> None:
            for inner in Unpacker(tables.Wanted(), budget).inside(_in_memory(data), name, name, None, self.depth + 1):
                try:
                    read = inner._read(budget)
                except Exhausted:
                    raise
                except WatermarkError as error:
                    read = Extract(unread=(str(error).partition(". ")[0],))
                inside.append(replace(read, unread=tuple(f"{inner.source} ({each})" for each in read.unread)))

        own = extract(self.content, self.suffix, self.encoding, budget, embed)
        text = "\n\n".join(each.text for each in (own, *inside) if each.text)
        unread = self.unread + tuple(gap for each in (own, *inside) for gap in each.unread)
        return Extract(text, unread, own.why_short or self.why_short, self.source, garbled=own.garbled)


@dataclass(frozen=True)
class Unpacker:
    """Opens one file, layer by layer, and yields the documents in it."""

    wanted: tables.Wanted
    budget: Budget
    named: bool = False  # the user named this file, so --field makes it a table even if it has no suffix

    def documents(self, stream: Any, name: str, encoding: str | None) -> Iterator[Document]:
        try:
            file = limits.metered(stream, self.budget.earn, outermost=True)
            for document in self.inside(file, name, name, encoding, 0):
                self.budget.count_document()
                yield document
        except Exhausted as error:
            yield Document(name, error)

    def inside(
        self, file: io.BufferedReader, source: str, name: str, encoding: str | None, depth: int
    ) -> Iterator[Document]:
        """At least one document. What cannot be read is an error in its place, and the rest is still read."""
        try:
            limits.check_depth(depth)
            yield from self._open(file, source, name, encoding, depth)
        except Exhausted:
            raise
        except Exception as error:  # each library has errors of its own for a damaged file
            yield Document(source, unreadable(error))

    def _open(
        self, file: io.BufferedReader, source: str, name: str, encoding: str | None, depth: int
    ) -> Iterator[Document]:
        head = file.peek(SAMPLE)
        bare = compression.COMPRESSED_SUFFIX.sub("", name)
        suffix = posixpath.splitext(bare)[1].lower()
        if unpacked := compression.decompressed(file, head, self.budget):
            yield from self.inside(unpacked, source, bare, encoding, depth + 1)
        elif archives.is_tar(head):
            yield from self._members(archives.tar_members(file, self.budget), source, encoding, depth)
        elif head.startswith(archives.ZIP) or suffix == ".zip":
            yield from self._zip(_seekable(file), source, suffix, encoding, depth)
        elif suffix == ".parquet" or head.startswith(b"PAR1\x15"):
            yield from _rows(tables.parquet_rows(_seekable(file), self.wanted, self.budget), source)
        elif suffix in tables.TEXT_TABLES:
            yield from _rows(tables.text_rows(suffix, file, self.wanted, encoding), source)
        elif mbox.is_mail(head, suffix):
            for number, message in mbox.messages(file, head):
                yield from self._message(message, f"{source}:{number}" if number else source, encoding, depth)
        elif self.wanted.field and self.named and not suffix:  # standard input, say
            start = head.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n")[:1]
            kind = {b"{": ".jsonl", b"[": ".json"}.get(start, ".csv")
            yield from _rows(tables.text_rows(kind, file, self.wanted, encoding), source)
        else:
            yield Document(source, limits.read_whole(file), suffix, encoding, depth=depth)

    def _zip(self, file: Any, source: str, suffix: str, encoding: str | None, depth: int) -> Iterator[Document]:
        try:
            archive = zipfile.ZipFile(file)
        except zipfile.BadZipFile:
            kind = suffix[1:].upper() or "zip"
            raise WatermarkError(f"It is not a readable {kind} file: it is damaged or cut off. Get it again.") from None
        if not is_package(archive):
            yield from self._members(archives.zip_members(archive, self.budget), source, encoding, depth)
        elif self.wanted.field and "xl/workbook.xml" in archive.namelist():
            limits.check_unpacked(sum(member.file_size for member in archive.infolist()))
            for _, member in archives.zip_members(archive, self.budget):  # openpyxl has no limits of its own
                if isinstance(member, WatermarkError):
                    raise member
                member.read()
            yield from _rows(tables.workbook_rows(file, self.wanted, self.budget), source)
        else:
            file.seek(0)
            data = limits.read_whole(file)
            if depth:  # it gets a new budget when read, so charge the enclosing archive now
                self.budget.spend(sum(member.file_size for member in archive.infolist()))
            yield Document(source, data, suffix, depth=depth)

    def _members(self, members: archives.Members, source: str, encoding: str | None, depth: int) -> Iterator[Document]:
        unpacker, name = replace(self, named=False), None
        for name, member in members:
            if isinstance(member, WatermarkError):
                yield Document(f"{source}!{name}", member)
            else:
                yield from unpacker.inside(member, f"{source}!{name}", name, encoding, depth + 1)
        if name is None:
            raise WatermarkError("The archive holds no files. Check it.")

    def _message(
        self, data: bytes | WatermarkError, source: str, encoding: str | None, depth: int
    ) -> Iterator[Document]:
        """A document for each part. Pictures, mostly logos, are not errors: the first body lists them as unread."""
        try:
            if isinstance(data, WatermarkError):
                raise data
            parts = mail.parts(data, depth)
        except Exception as error:  # one message must not cost the rest of the mailbox
            yield Document(source, unreadable(error))
            return
        pictures = {part.name for part in parts if isinstance(part.content, bytes) and PICTURE.match(part.content)}
        unread = tuple(f"{each} ({some(sorted(pictures))})" for each in counted(len(pictures), "picture"))
        parts = [part for part in parts if part.name not in pictures]
        if (pictures or not parts) and not any(part.is_body for part in parts):
            why = only_pictures(len(pictures)) or "The message has no body."
            yield Document(source, "", unread=unread, why_short=why)
        for part in parts:
            name = f"{source}!{part.name}"
            if isinstance(part.content, WatermarkError):
                yield Document(name, part.content)
                continue
            file, unpacker = _in_memory(part.content), replace(self, named=False)
            for document in unpacker.inside(file, name, part.name, part.encoding or encoding, part.depth + 1):
                document = replace(document, unread=document.unread + part.unread)
                if part.is_body:
                    why = f"The message's body {'holds no more' if part.content.strip() else 'is empty'}."
                    why = " ".join(filter(None, (why, only_pictures(len(pictures)))))
                    document, unread = replace(document, unread=document.unread + unread, why_short=why), ()
                yield document


def _rows(rows: tables.Rows, source: str) -> Iterator[Document]:
    place = None
    for place, row in rows:
        if isinstance(row, WatermarkError):
            yield Document(source + place, row)
        else:
            yield Document(source + place, row.text, unread=row.unread, why_short=row.why_short, columns=row.columns)
    if place is None:
        raise WatermarkError("The table has no rows. Check the file.")


def _in_memory(data: bytes) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(data), SAMPLE)


def _seekable(file: io.BufferedReader) -> io.BufferedReader:
    return file if file.seekable() else _in_memory(limits.read_whole(file))


def unreadable(error: Exception) -> WatermarkError:
    message = f"Cannot read it: {first_line(error)}. Check the path and the file."
    return error if isinstance(error, WatermarkError) else WatermarkError(message)
