"""Compressed bodies. Only a job may be one, and it is held to the same limit once unpacked."""

import gzip
import io
import zlib

from starlette.datastructures import Headers

from app.http.problems import ProblemError
from app.settings import variable

_GZIP = ("gzip", "x-gzip")


class UnpackingError(Exception):
    """Its arguments are a problem's status and detail. Unlike a problem, it can cross from a helper process."""


def require_known_encoding(method: str, path: str, headers: Headers) -> None:
    takes_gzip = (method, path) == ("POST", "/jobs")
    if _encoding(headers) != "identity" and not (takes_gzip and is_gzip(headers)):
        detail = "Send the body as it is, with no Content-Encoding" + (", or as gzip." if takes_gzip else ".")
        raise ProblemError(415, detail, {"Accept-Encoding": "gzip" if takes_gzip else "identity"})


def is_gzip(headers: Headers) -> bool:
    return _encoding(headers) in _GZIP


def gunzip(body: bytes, max_bytes: int) -> bytes:
    """It never unpacks much more than the limit, whatever the body claims of its size."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(body)) as stream:
            unpacked = stream.read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise UnpackingError(400, f"Content-Encoding is gzip, but the body is not whole gzip data: {error}.") from None
    if len(unpacked) > max_bytes:
        limit = f"{max_bytes} bytes ({variable('max_body_bytes')})"
        raise UnpackingError(413, f"Once unpacked, the body is over the limit of {limit}.")
    return unpacked


def _encoding(headers: Headers) -> str:
    return ",".join(headers.getlist("content-encoding")).strip().lower() or "identity"
