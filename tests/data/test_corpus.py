import hashlib
import struct
import tracemalloc
from collections import Counter
from pathlib import Path

import pytest

from harness.common.errors import HarnessError
from harness.data import Corpus, Source, Vocabulary

SHARED = Path(__file__).parents[2].parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the shared data folder is absent")
DIGITS = Vocabulary("0123456789")


@pytest.fixture
def corpus(write):
    return Corpus(Source(write("a.txt", "".join(f"{i:02}\n" for i in range(20)))), DIGITS)


def numbers(selection):
    return [record.number for record in selection.records]


def test_subsets_are_nested_and_the_two_ends_are_disjoint(corpus):
    assert numbers(corpus.select(99, 0)) == list(range(20)) == [record.number for record in corpus]
    assert set(numbers(corpus.select(3, 0))) < set(numbers(corpus.select(8, 0)))
    both = numbers(corpus.select(8, 0)) + numbers(corpus.select(12, 0, from_end=True))
    assert sorted(both) == list(range(20))


def test_every_record_is_about_as_likely(corpus):
    counts = Counter(number for seed in range(300) for number in numbers(corpus.select(10, seed)))
    assert len(counts) == 20 and all(115 < count < 185 for count in counts.values())


def test_subsets_and_digests_never_change(corpus):
    assert numbers(corpus.select(3, 0)) == [3, 4, 8]
    expected = hashlib.blake2b(struct.pack("<2q", 1, 2), digest_size=8).digest()
    assert list(corpus)[12].digest == int.from_bytes(expected, "little") >> 1


def test_the_subset_does_not_depend_on_the_format(corpus, write):
    fasta = Corpus(Source(write("a.fa", "".join(f">x\n{i // 10}\n{i % 10}\n\n" for i in range(20)))), DIGITS)
    assert [r.digest for r in fasta.select(5, 3).records] == [r.digest for r in corpus.select(5, 3).records]


def test_excluded_records_are_replaced_by_the_next(corpus):
    first = corpus.select(4, 0)
    rest = corpus.select(5, 0, exclude={record.digest for record in first.records}.__contains__)
    assert sorted(numbers(first) + numbers(rest)) == numbers(corpus.select(9, 0))
    assert (rest.total, rest.excluded) == (20, 4)


def test_records_that_are_not_chosen_are_validated_too(write):
    source = Source(write("a.txt", "12\n" * 50 + "1x\n123\n34\n"))
    with pytest.raises(HarnessError, match="line 51"):
        Corpus(source, DIGITS).select(1, 0)
    selection = Corpus(source, DIGITS, max_length=2, skip_invalid=True).select(99, 0)
    assert (selection.total, selection.skipped) == (51, 2)
    assert (selection.records[-1].number, selection.records[-1].line) == (50, 53)
    assert sum(notice.startswith("Skipped 1 record ") for notice in selection.notices) == 2


@pytest.mark.parametrize(
    ("name", "record", "length"),
    [("a.txt", "{}\n", None), ("a.txt", "{}", 1000), ("a.fa", ">x\n{}\n", None), ("a.jsonl", '"{}"\n', None)],
)
def test_memory_does_not_follow_the_file(write, name, record, length):
    peaks = []
    for count in (400, 1600):
        corpus = Corpus(Source(write(name, record.format("12" * 500) * count), length=length), DIGITS)
        tracemalloc.start()
        total = corpus.select(2, 0).total
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert total == count
    assert peaks[1] < peaks[0] + 200_000


@needs_shared
@pytest.mark.parametrize(
    ("name", "column", "total"),
    [
        ("therasabdab.tsv", "Heavy Sequence", 599),
        ("therasabdab.tsv", "Light Sequence", 594),
        ("antibody_pairs.fa", None, 50),
        ("antibody_heavy_chains.txt", None, 564),
    ],
)
def test_real_antibodies(residues, name, column, total):
    assert Corpus(Source(str(SHARED / name), column), residues).select(1, 0).total == total


@needs_shared
def test_real_running_text():
    source = Source(str(SHARED / "tinyshakespeare.txt"), length=128)
    vocabulary = Vocabulary.from_source(source)
    text = "".join(vocabulary.decode(record.tokens.tolist()) for record in Corpus(source, vocabulary))
    assert len(vocabulary) == 65 and text == Path(source.path).read_text()[: 8714 * 128]
