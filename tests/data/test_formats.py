import gzip
import io

import numpy as np
import pytest

from harness.common.errors import HarnessError
from harness.data import Corpus, Source, Vocabulary

CHAINS = A, B, C = ["QVKLQESGAELA", "EVQLVESGGGLVQP", "DIQMTQSPSSL"]
CLEAN = {
    "a.txt": f"{A}\n{B}\n{C}\n",
    "a.fa": f">one café\n{A[:5]}\n{A[5:]}*\n>two\n{B}\n>three\n{C}\n",
    "a.csv": f'name,vh,note\nab1,{A},"café, 1"\nab2,{B},x\nab3,{C},\n',
    "a.tsv": f"id\tvh\n1\t{A}\n2\t{B}\n3\t{C}\n",
    "a.jsonl": "".join(f'{{"by": "café", "seq": "{chain}"}}\n' for chain in CHAINS),
}
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16-unmarked": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank-rows": lambda text: ("\n" + text.replace("\n", "\n  \n")).encode(),
    "no-last-line-end": lambda text: text.rstrip("\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


@pytest.mark.parametrize("encoder", ["residues", "own"])
@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", CLEAN)
def test_every_way_of_saving_gives_the_same_records(read, name, saved, encoder):
    options = {"encoder": "own", "column": "vh" if "sv" in name else None} if encoder == "own" else {}
    assert read(name, SAVED[saved](CLEAN[name]), **options)[0] == CHAINS


@pytest.mark.parametrize("name", CLEAN)
def test_the_format_is_found_without_a_suffix(read, name):
    assert read("sequences", CLEAN[name])[0] == CHAINS


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", f"{A}\n{B}\n{C}\n"),
        ("a.csv", f"seq\n{A}\n{B}\n{C}\n"),
        ("a.csv", f"vh_1\n{A}\n{B}\n{C}\n"),
        ("a.csv", f"My dataset\n\nseq\n{A}\n{B}\n{C}\n"),
        ("a.csv", f"# Exported: today\n# By: me\nseq\n{A}\n{B}\n{C}\n"),
        ("a.csv", f"```csv\nseq\n{A}\n{B}\n{C}\n```\n"),
        ("a.csv", f"1,{A}\n2,{B}\n3,{C}\n"),
        ("a.csv", f"{A},1\n{B},2\n{C},3\n"),
        ("a.csv", f",vh\n0,{A}\n1,{B}\n2,{C}\n"),
        ("a.csv", f"sep=;\nkd;vh\n1,5;{A}\n2,5;{B}\n3,5;{C}\n"),
        ("a.csv", f"Chains, 2024;;\n;;\nid;vh;kd\n1;{A};1,5\n2;{B};2\n;;\n3;{C};3\n"),
        ("a.csv", f"Details,Values\nVH,kd\n{A},1\n{B},2\n{C},3\n"),
        ("a.csv", f"Details,,Values\nname,seq,note\nab1,{A},ok\nab2,{B},ok\nab3,{C},ok\n"),
        ("a.csv", f"id,vh\n1,{A}\nid,vh\n2,{B}\n3,{C}\n"),
        ("a.csv", f'"id", "vh"\n1, "{A}"\n2, {B} \n3, {C}\n'),
        ("a.tsv", f'vh\tnote\n{A}\tok 1\n{B}\t"odd" one\n{C}\tok 2\n'),
        ("a.txt", f"seq\n{A}\nNA\n{B}\n{C.lower()}\n"),
        ("a.txt", "\n".join(" ".join(chain) for chain in CHAINS)),
        ("a.fa", f"My chains\n;note\n>1\n{A.lower()}\n>2\n{B[:10]} {B[10:]}\n*\n\ufeff>3\n{C}"),
        ("a.jsonl", "".join(f'"{chain}"\n' for chain in CHAINS)),
    ],
)
def test_layouts(read, name, content):
    assert read(name, content)[0] == CHAINS


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.txt", "", {}, "is empty"),
        ("a.txt", "\n \n", {}, "no valid records"),
        ("a.csv", "id,sequence\n", {}, "only a header"),
        ("a.txt", bytes(range(256)) * 4, {}, "binary"),
        ("a.bin", np.arange(1, 60, dtype="<u2").tobytes(), {}, "binary"),
        ("a.xlsx", b"PK\x03\x04rest", {}, "Excel"),
        ("a.txt.gz", gzip.compress(CLEAN["a.txt"].encode() * 99)[:-9], {}, "truncated"),
        ("a.txt", CLEAN["a.txt"].encode("utf-16")[:-1], {}, "cut short"),
        ("a.txt", b"tea\ncaf\xe9\n", {"encoder": "own"}, "line 2: the byte 0xE9.*target.encoding"),
        ("a.txt", f"{A}\n\nQVXK\n", {}, "a.txt, line 3: the token 'X'.*target.skip_invalid=true"),
        ("a.txt", f"{A}\n{B}\n", {"max_length": 12}, "line 2: the record has 14 tokens.*at most 12"),
        ("a.txt", f"My dataset\n{A}\n{B}\n", {}, "line 1: can't tell"),
        ("a.txt", A, {"column": "vh", "format": "lines"}, "target.column is set"),
        ("a.txt", A, {"format": "text"}, "needs target.length"),
        ("a.txt", A, {"format": "fast"}, "Did you mean fasta"),
        ("a.txt", A, {"encoding": "ansi!"}, "Unknown target.encoding"),
        ("a.fa", f">1\n{A}\nAC*D\n", {}, "line 3: the token '\\*'"),
        ("a.fa", f">1\n>2\n{A}\n", {}, "line 1: this '>' line has no sequence"),
        ("a.fa", f">1\n{A}>2\n{B}\n", {"encoder": "own"}, "line 2: there is a '>'"),
        ("a.fa", f"{A}\n>2\n{B}\n", {}, "line 1: FASTA starts"),
        ("a.fa", CLEAN["a.fa"], {"length": 12}, "line 4: the record has 14 tokens, but target.length"),
        ("a.fq", "@r\nACGT\n+\nIIII\n", {}, "FASTQ"),
        ("a.csv", f"vh,vl\n{A},{B}\n{B},{C}\n", {}, "target.column to one of: 'vh', 'vl'"),
        ("a.csv", f"state,vh\nActive,{A}-X\nActive,{B}-X\n", {}, "one of: 'state', 'vh'"),
        ("a.csv", CLEAN["a.csv"], {"column": "vhh"}, "no column 'vhh'. Did you mean 'vh'"),
        ("a.csv", f"vh,vh\n{A},{B}\n", {"column": "vh"}, "2 columns named"),
        ("a.csv", f"variant\n{A}\n{B}\n", {}, "line 1: can't tell"),
        ("a.csv", f"PEPTIDE\n{A}\n{B}\n", {}, "line 1: can't tell"),
        ("a.csv", f"{A}X\n{B}\n{C}\n", {}, "line 1: the token 'X'"),
        ("a.csv", f"{A},<0.1\n{B},2\n{C},3\n", {}, "line 1: can't tell"),
        ("a.csv", f'vh,note\n{A},"two\nlines"\nAXA,b\n', {"column": "vh"}, "line 4: the token 'X'"),
        ("a.csv", f'vh,note\n{A},"open\n{B},b\n', {}, "line 2: a quoted cell"),
        ("a.csv", "text\nOne thing\nThis, and that\nMore of it\n", {"encoder": "own"}, "line 3: the row"),
        ("a.jsonl", f'{{"seq": "{A}"}}\n{{"seq": \n', {}, "line 2: .* not valid JSON"),
        ("a.jsonl", f'{{"seq": "{A}"}}\n{{"id": 1}}\n', {}, "line 2: there is no key 'seq'"),
        ("a.jsonl", "[1, 2]\n[1, true]\n", {}, "line 2: the value is neither"),
        ("a.jsonl", "[1, 2]\n[1, -1]\n", {}, "line 2: the token id -1"),
        ("a.json", '[\n"ACD",\n"EF"\n', {}, "line 4: not valid JSON"),
        ("a.npy", npy([[1, 2], [3, 20]]), {}, "row 2: the token id 20"),
        ("a.npy", npy([[1, 2]]), {"length": 1}, "row 1: the record has 2 tokens"),
        ("a.npy", npy([[1.0, 2.0]]), {}, "float64"),
        ("a.npy", npy([1, 2]), {}, "Set target.length"),
        ("a.npy", npy([[[1]]]), {}, "shape"),
        ("a.npy", npy([[1, 2]])[:-3], {}, "not a whole .npy"),
        ("a.npy", npy(np.array([[1], [1, 2]], dtype=object)), {}, "not a whole .npy"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_files_are_refused_with_the_cause(read, name, content, options, message):
    with pytest.raises(HarnessError, match=message):
        read(name, content, **options)


def test_missing_values_are_counted_and_never_scored(read):
    records, notices = read("a.csv", f"id,vh\n1,{A}\n2,\n3,na\n4,None\n5,N/A\n6,NaN\n7,{B}\n")
    assert records == [A, B]
    assert "1 empty cell (line 3)" in notices and "4 placeholders" in notices
    assert read("a.jsonl", f'{{"seq": null}}\n{{"seq": "NA"}}\n{{"seq": "{A}"}}\n')[0] == [A]


def test_records_that_spell_a_placeholder_or_a_name_are_kept_among_their_like(read):
    assert read("a.txt", "AA\nNA\nAC\n")[0] == ["AA", "NA", "AC"]
    assert read("a.csv", f"sequence\nDATA\n{A}\n{B}\n")[0] == ["DATA", A, B]
    assert read("a.csv", f"{A}\nDATA\n{B}\n{C}\n")[0] == [A, "DATA", B, C]


def test_a_column_is_named_loosely_and_found_under_a_title(read):
    content = f"Heavy sequence\nid;Heavy Sequence ;Light Sequence\n1;{A};{B}\n"
    assert read("a.csv", content, column="heavy_sequence")[0] == [A]


def test_a_code_page_is_used_when_named(read):
    assert read("a.txt", "thé\ncafé\n".encode("cp1252"), "own", encoding="cp1252")[0] == ["thé", "café"]


def test_separated_tokens_encoded_as_text_get_a_notice(read):
    assert "separators included" in read("a.txt", "12 5 7\n3 4 5\n", "own")[1]


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.csv", "q,a\nSay, hi\n,ho\n"), ("a.jsonl", '{"q": "Say", "a": " hi"}\n{"q": "", "a": "ho"}\n')],
)
def test_prompts_come_first_and_keep_their_spaces(write, name, content):
    source = Source(write(name, content), prompt_column="q")
    vocabulary = Vocabulary.from_source(source)
    found = [(vocabulary.decode(r.tokens), r.prompt_length) for r in Corpus(source, vocabulary)]
    assert found == [("Say hi", 3), ("ho", 0)]


def test_token_ids(read):
    ids = np.array([[0, 1, 2], [3, 4, 5]])
    for array in (ids, ids.astype(">u2"), np.asfortranarray(ids)):
        assert read("a.npy", npy(array))[0] == ["ACD", "EFG"]
    records, notices = read("a.npy", npy(np.arange(7)), length=3)
    assert records == ["ACD", "EFG"] and "last 1 token " in notices
    assert read("a.jsonl", '{"input_ids": [0, 1], "attention_mask": [1, 1]}\n')[0] == ["AC"]
    assert read("a.jsonl", "[0, 11]\n[2]\n", "own")[0] == ["0 11", "2"]
