"""Files made in memory, and read back."""

import io
import tarfile
import zipfile

from PIL import Image

from dlm_wm.files.documents import read_upload

PROSE = (
    "The café on the quay didn’t open until the ferry had left, so we walked along the wall and watched the gulls "
    "fight over what the boats had thrown out that morning."
)


def read(data, name, field=None):
    return list(read_upload(data.encode() if isinstance(data, str) else data, name, field))


def only(data, name, field=None):
    (extract,) = read(data, name, field)
    return extract


def texts(data, name, field=None):
    return {each.source: each.error or each.text.strip() for each in read(data, name, field)}


def saved(document):
    document.save(file := io.BytesIO())
    return file.getvalue()


def picture():
    Image.new("RGB", (4, 4)).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def zipped(members, into=b""):
    with zipfile.ZipFile(file := io.BytesIO(into), "a", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()
