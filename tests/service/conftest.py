import os

import pytest

from tests.service.room import Room


@pytest.fixture
def room(empty, monkeypatch, capsys):
    monkeypatch.setattr(os, "environ", empty.environment())
    with empty.migrate().api_alone() as http:
        yield Room(empty, http, capsys)
