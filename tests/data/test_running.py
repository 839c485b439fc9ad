import random
import re

import pytest

from harness.common.errors import HarnessError
from harness.data import Corpus, Source, UnknownToken, Vocabulary, running

PARTS = ["the", "then", "a", "hen", " ", " ", "  ", "\n", ".", ".\n\n"]
TEXT = "the " + "".join(random.Random(0).choices(PARTS, k=1500)) + "a\n"


class Subwords:
    """Adds a space in front as SentencePiece does, and joins across spaces and line ends."""

    tokens = (" then", " the", ".\n\n", "hen", ".\n", "\n\n", "  ", " a", *"thena .\n")

    def encode(self, text):
        pieces = re.findall("|".join(map(re.escape, self.tokens)) + "|.", " " + text)
        for piece in pieces:
            if piece not in self.tokens:
                raise UnknownToken(piece)
        return [self.tokens.index(piece) for piece in pieces]

    def decode(self, ids):
        return "".join(self.tokens[i] for i in ids)

    def accepts(self, ids):
        return ids < len(self.tokens)


@pytest.mark.parametrize("chunk", [1, 7, 100, 1 << 16])
@pytest.mark.parametrize("encoder", [Subwords(), Vocabulary("thena .\n"), Vocabulary(sorted(set(TEXT.split())))])
def test_pieces_and_lines_are_those_of_the_whole_text(write, monkeypatch, encoder, chunk):
    monkeypatch.setattr(running, "CHUNK", chunk)
    records = list(Corpus(Source(write("a.txt", TEXT.replace("\n", "\r\n")), length=9), encoder))
    whole = encoder.encode(TEXT)
    starts = range(0, len(whole) - 8, 9)
    assert [record.tokens.tolist() for record in records] == [whole[i : i + 9] for i in starts]
    if "\n" in encoder.tokens:
        lines = [1 + encoder.decode(whole[:i]).count("\n") for i in starts]
    else:
        lines = [n for n, line in enumerate(TEXT.split("\n"), 1) for _ in line.split()][::9][: len(starts)]
    assert [record.line for record in records] == lines


@pytest.mark.parametrize("chunk", [3, 1 << 16])
def test_an_unknown_token_spoils_only_its_own_piece(read, monkeypatch, chunk):
    monkeypatch.setattr(running, "CHUNK", chunk)
    letters, content = Vocabulary("abc\n"), "abc\nab\ncab?c\nabc"
    with pytest.raises(HarnessError, match="line 3: the token '\\?'"):
        read("a.txt", content, letters, length=4)
    records, notices = read("a.txt", content, letters, length=4, skip_invalid=True)
    assert records == ["abc\n", "ab\nc", "\nabc"] and "Skipped 1 record " in notices
    with pytest.raises(HarnessError, match="line 3: the token 'x'"):
        read("a.txt", "the hen\nthen a\nthe x hen the hen", Subwords(), length=3, format="text")


def test_the_reading_of_plain_text_is_chosen_and_told(read):
    records, notices = read("a.txt", "abc\n\nb a\nab \n", "own", length=3)
    assert records == ["abc", "b a", "ab "] and "one record a line" in notices
    records, notices = read("a.txt", "abc\nbc\n", "own", length=3)
    assert records == ["abc", "\nbc"] and "running text" in notices and "last 1 token " in notices


def test_a_bad_token_does_not_turn_lines_into_running_text(read):
    assert read("a.txt", "ACD\nAXD\nEFG\n", length=3, skip_invalid=True)[0] == ["ACD", "EFG"]


def test_line_ends_outside_the_vocabulary(read):
    assert read("a.txt", "ACDEFGHI\n", length=3)[0] == ["ACD", "EFG"]
    with pytest.raises(HarnessError, match=r"line 1: .*target\.format=lines"):
        read("a.txt", "ACDE\nFGHIK\n", length=3)
