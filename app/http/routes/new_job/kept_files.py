"""Uploaded files, carried from page to page in a hidden field, since a page cannot refill a file chooser."""

import base64
import json
import zlib

from solver_core.formats.inputs import InputFile


def pack(file: InputFile) -> str:
    named = json.dumps(file.name).encode() + b"\n" + file.data
    return base64.b64encode(zlib.compress(named, 3)).decode()


def unpack(text: str, most_bytes: int) -> InputFile:
    """Raises ValueError if the text is damaged, or stands for more than `most_bytes`."""
    inflater = zlib.decompressobj()
    try:
        named = inflater.decompress(base64.b64decode(text, validate=True), max(most_bytes, 1))
    except zlib.error as error:
        raise ValueError("not a packed file") from error
    quoted_name, _, data = named.partition(b"\n")
    if not inflater.eof or not quoted_name.startswith(b'"'):
        raise ValueError("not a whole packed file")
    return InputFile(json.loads(quoted_name)[:200], data)
