import json

import numpy as np
import pytest

from harness.common.errors import HarnessError
from harness.data import Source, UnknownToken, Vocabulary

TOKENS = ["[PAD]", "<mask>", "A", "C", "D"]


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(TOKENS),
        (" \r\n".join(TOKENS) + "\r\n\r\n   \r\n").encode("utf-16"),
        json.dumps(TOKENS).encode("utf-8-sig"),
        json.dumps({token: TOKENS.index(token) for token in sorted(TOKENS)}, indent=1),
    ],
)
def test_files(write, content):
    vocabulary = Vocabulary.from_file(write("vocab", content))
    assert list(vocabulary.tokens) == TOKENS and vocabulary.special == {0, 1}
    assert vocabulary.find("[MASK]", "<mask>") == 1 and vocabulary.find("[CLS]") is None
    assert vocabulary.encode("a C d") == [2, 3, 4]
    assert vocabulary.accepts(np.array([-1, 0, 1, 2, 4, 5])).tolist() == [0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A\n\nC\n", "Line 2 is blank"),
        ("A\nC\nA\n", "'A' twice"),
        ("A 120\nC 7\n", "Line 1 holds"),
        ('{"A": 0, "C": 2}', "0 to 1"),
        ('{"A": 0, "C": 1,}', "not valid JSON"),
        ("\n", "is empty"),
    ],
)
def test_bad_files(write, content, message):
    with pytest.raises(HarnessError, match=message):
        Vocabulary.from_file(write("vocab.txt", content))


def test_atoms_in_brackets_and_the_space_are_ordinary(write):
    assert Vocabulary.from_file(write("a", "[CLS]\n[S]\n[NH]\nC\n")).special == {0}
    assert Vocabulary.from_file(write("b", "a\n \n")).encode("a a") == [0, 1, 0]


def test_case_is_folded_only_in_a_vocabulary_of_one_case():
    assert Vocabulary("ab").encode("Ab") == [0, 1]
    assert Vocabulary(["ALA", "GLY"]).encode("Gly\nala") == [1, 0]
    for tokens, text in (("aB", "A"), (["the", "Cat"], "The")):
        with pytest.raises(UnknownToken) as caught:
            Vocabulary(tokens).encode(text)
        assert caught.value.token == text


@pytest.mark.parametrize(("tokens", "text"), [(["_", "a"], "a_"), (["[MASK]", "[mask]", "the"], "[MASK]")])
def test_special_tokens_are_never_encoded(tokens, text):
    with pytest.raises(UnknownToken):
        Vocabulary(tokens, special=[0]).encode(text)


def test_from_source_sees_only_the_records(write):
    assert Vocabulary.from_source(Source(write("a.fa", ">z\ngaT*\n"))).tokens == ("A", "G", "T")
    assert Vocabulary.from_source(Source(write("a.csv", "id,seq\n1,BAAB\n2,na\n"))).tokens == ("A", "B")
    assert Vocabulary.from_source(Source(write("a.jsonl", "[2, 0]\n"))).tokens == ("0", "1", "2")
