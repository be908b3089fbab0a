"""Keeps secrets out of logs and messages."""

import re

_SECRETS = re.compile(r"(?<=://)[^\s/@]*:[^\s/@]*(?=@)|(?<=password=)[^\s&'\"]+|essop_[\w-]{43}")


def redact(text: str) -> str:
    """The text without API keys and the credentials in URLs."""
    return _SECRETS.sub("***", text)
