import json

import pytest

from solver_core import InvalidJobError, example_job, parse_job
from solver_core.formats.job_json import read_job_json

NAMED = {"name": "Größe Süd, £5 – Ø", "values": [1.5, {"text": 'a "[" \\'}]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_encoding_gives_the_same_data(encoding):
    text = json.dumps(NAMED, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    assert read_job_json(text.encode(encoding)) == NAMED


def test_a_code_fence_is_not_part_of_the_job():
    assert read_job_json(b'```json\n{"a": 1}\n```\n') == {"a": 1}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b'{"a": [1, 2,]}', "column 13: remove the comma"),
        (b'// mine\n{"a": 1}', "no comments"),
        (b"{'a': 1}", "double quotes"),
        (b'{"a": True}', "lower case"),
        (b'{"a": 1,5}', "decimal point"),
        (b'{"a": [1, 2', "cut short"),
        (b'{"a": ' + b"9" * 5000 + b"}", "digits"),
        (b'{"a": [{"r": 1, "r": 2}]}', "a[0]: the key 'r' appears more than once"),
        (b'{"name": "x\\u0000"}', "name: the text holds U+0000"),
        (b'{"name": "x\\ud800"}', "name: the text holds U+D800"),
        (b'{"\\ud800": 1}', "U+D800"),
        (b"PK\x03\x04rest", "workbook"),
        ('{\n"name": "Подстанция"}'.encode("cp1251"), "line 2 (byte 0xCF) is not UTF-8"),
        ('{"name": "变电站"}'.encode("gbk"), "code page"),
        ('{"name": "Wrocław"}'.encode("cp1250"), "code page"),
        ('{"name": "Süd'.encode() + ' Öst"}'.encode("cp1252"), "code page"),
        ('{"a": 1}'.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_a_refusal_names_its_cause(data, cause):
    with pytest.raises(InvalidJobError) as caught:
        read_job_json(data)
    assert cause in str(caught.value)


def test_nesting_is_limited_but_brackets_in_text_do_not_count():
    assert read_job_json(b'[[["[[[[\\"[["]]]', max_depth=3) == [[['[[[["[[']]]
    for data in (b"[[[[]]]]", b"[" * 1_000_000):
        with pytest.raises(InvalidJobError, match="more than 3 levels"):
            read_job_json(data, max_depth=3)


def test_an_escaped_emoji_is_a_character():
    assert read_job_json(b'"\\ud83d\\ude00"') == "😀"


def test_numbers_serve_as_ids():
    job = example_job("small")
    text = json.dumps(job)
    for number, bus in enumerate(job["network"]["buses"]):
        text = text.replace(json.dumps(bus["id"]), str(number))
    assert parse_job(read_job_json(text.encode())).network.buses[1].id == "1"
