import json

import openpyxl
import pandas as pd
import pytest

from harness.common.errors import HarnessError
from harness.data import Corpus, Source, Vocabulary

ROWS = [
    {"id": "x1", "question": "one and two", "answer": "3"},
    {"id": "x2", "question": "ten less six", "answer": "4"},
    {"id": "x3", "question": "what is left", "answer": "none"},
]
TEXT = Vocabulary([*"abcdefghijklmnopqrstuvwxyz0123456789 :{}\\\n", "<eos>", "<s>", "<mask>"], [42, 43, 44], [42], 44)


class Chatty(Vocabulary):
    def encode_chat(self, messages):
        return self.encode_prompt("".join(f"<s>{turn['role']}:{turn['content']}" for turn in messages) + "<s>")


def jsonl(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def parts(path, encoder=TEXT, max_length=None, skip_invalid=False, needs_answers=False, **options):
    """The prompt, and what follows it with the generated tokens in capitals."""
    found = []
    for record in Corpus(Source(str(path), **options), encoder, max_length, skip_invalid, needs_answers):
        prompt, body = record.tokens[: record.prompt_length], record.tokens[record.prompt_length :]
        blanks = [False] * len(body) if record.blanks is None else record.blanks
        shown = [
            encoder.decode([i]).upper() if blank else encoder.decode([i]) for i, blank in zip(body, blanks, strict=True)
        ]
        found.append((encoder.decode(prompt), None if record.body.answer is None else "".join(shown)))
    return found


def as_excel(frame, path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    numbers = [[int(cell) if cell.isdigit() else cell for cell in row] for row in frame.values.tolist()]
    for row in (["Sums for the first class"], [], list(frame), *numbers):
        sheet.append(row)
    book.save(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.parquet", lambda frame, path: frame.set_axis([7, 3, 5]).to_parquet(path)),
        ("train-00000", lambda frame, path: frame.to_parquet(path)),
        ("a.xlsx", as_excel),
        ("a.json", lambda frame, path: frame.to_json(path, orient="records", indent=2)),
        ("a.json", lambda frame, path: frame.to_json(path, orient="records")),
        ("a.json.gz", lambda frame, path: frame.to_json(path, orient="records", indent=2)),
        ("a.json", lambda frame, path: path.write_text(json.dumps({"version": 2, "data": ROWS}, indent=1))),
        ("a.json", lambda frame, path: path.write_text("\n".join(json.dumps(row, indent=1) for row in ROWS))),
        ("a.jsonl", lambda frame, path: frame.to_json(path, orient="records", lines=True)),
        ("a.csv", lambda frame, path: frame.to_csv(path)),
    ],
)
def test_every_format_gives_the_same_prompts_and_padded_answers(tmp_path, name, save):
    save(pd.DataFrame(ROWS), tmp_path / name)
    expected = [(row["question"], row["answer"] + "<eos>" * (4 - len(row["answer"]))) for row in ROWS]
    assert parts(tmp_path / name, prompt_column="question", gen_length=4) == expected
    assert parts(tmp_path / name, gen_length=4) == expected


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("a.txt", "one two\n<s>six\n", {}),
        ("a.jsonl", '"one two"\n"<s>six"\n', {}),
        ("a.json", '["one two", "<s>six"]', {}),
        ("a.csv", "prompt\none two\n<s>six\n", {"prompt_column": "prompt"}),
        ("a.csv", "prompt\none two\n<s>six\n", {}),
        ("a.jsonl", jsonl([{"id": "a", "text": "one two"}, {"id": "b", "text": "<s>six"}]), {"prompt_column": "text"}),
    ],
)
def test_a_file_of_prompts_alone(write, name, content, options):
    assert parts(write(name, content), gen_length=3, **options) == [("one two", None), ("<s>six", None)]


def test_a_prompt_template_takes_fields_from_the_record(write):
    path = write("a.jsonl", jsonl([{"q": "six", "meta": {"level": 2}, "choices": ["a", "b"], "answer": 18}]))
    template = r"{meta.level}: {q}\n{choices} \boxed{} {{q}}"
    assert parts(path, prompt_template=template, column="answer") == [("2: six\na\nb \\boxed{} {q}", "18")]
    assert parts(write("a.txt", "one two\n"), prompt_template="q: {text}", gen_length=1) == [("q: one two", None)]


def test_conversations_go_through_the_chat_template(write):
    encoder = Chatty(TEXT.tokens, TEXT.special, TEXT.end_ids)
    turns = [("system", "be brief"), ("user", "two"), ("assistant", "2")]
    messages = [{"role": role, "content": content} for role, content in turns]
    shared = [{"from": {"user": "human", "assistant": "gpt"}.get(role, role), "value": text} for role, text in turns]
    prompt = "<s>system:be brief<s>user:two<s>"
    for line in ({"id": "a", "messages": messages}, {"conversations": shared}, messages):
        assert parts(write("a.jsonl", jsonl([line] * 2)), encoder) == [(prompt, "2")] * 2
    assert parts(write("a.jsonl", jsonl([{"messages": messages[:2]}])), encoder, gen_length=2) == [(prompt, None)]
    assert parts(write("a.txt", "two\n"), encoder, gen_length=2, chat=True) == [("<s>user:two<s>", None)]


def test_templates_and_patterns_mark_the_positions_to_generate(write):
    path = write("a.csv", "text,clues,remark\nabcd,a__d,easy one\nabc de,_bc d_,hard\nab cd ef,ab _ ef,words\n")
    assert parts(path, template_column="clues") == [("", "aBCd"), ("", "Abc dE"), ("", "ab CD ef")]
    assert parts(path, column="text", infill="(a)b.?(.)") == [("", "AbcD"), ("", "Abc de"), ("", "Ab Cd ef")]
    assert parts(write("a.jsonl", jsonl([{"ids": [0, 1, 2], "t": [0, None, "_"]}])), template_column="t") == [
        ("", "aBC")
    ]
    (alone,) = Corpus(Source(write("b.csv", "clues\na__d\n"), template_column="clues"), TEXT, needs_answers=False)
    assert alone.blanks.tolist() == [False, True, True, False] and alone.tokens[[0, 3]].tolist() == [0, 3]


def test_a_subword_that_is_partly_blank_is_generated(write):
    class Pairs(Vocabulary):
        def encode(self, text):
            return [self.find(piece) for piece in text.replace("ab", " ab ").replace("c", " c ").split()]

        def decode(self, ids):
            return "".join(self.tokens[i] for i in ids)

    path = write("a.csv", "text,clues\nabcab,a_cab\nabcab,abc_b\n")
    assert parts(path, Pairs(["a", "b", "c", "ab"]), template_column="clues") == [("", "ABcab"), ("", "abcAB")]


def test_a_record_keeps_its_number_when_others_are_left_out(write):
    path = write("a.jsonl", jsonl([{"text": "ab"}, {"text": None}, {"text": "a!"}, {"text": "cd"}]))
    assert [record.index for record in Corpus(Source(path), TEXT, skip_invalid=True)] == [0, 3]


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.jsonl", '{"prompt": "ab"}', {"prompt_column": "prompt"}, "prompts and no answers. Set target.gen_length"),
        (
            "a.jsonl",
            '{"q": "a", "answer": "b"}\n{"answer": "b"}',
            {"prompt_column": "q"},
            r"line 2: there is no key 'q' \(record 1",
        ),
        ("a.jsonl", '{"a": "x", "b": "y"}', {"gen_length": 2}, "target.prompt_column to one of: 'a', 'b'"),
        ("a.jsonl", '{"q": "a"}', {"prompt_template": "{qq}"}, "target.prompt_template: .* no column 'qq'"),
        (
            "a.txt",
            "a b\nabc def\n",
            {"gen_length": 3, "max_length": 8},
            r"line 2: the prompt has 7 tokens .* at most 8 \(record 1",
        ),
        ("a.txt", "a b\n", {"gen_length": 9, "max_length": 8}, "gen_length=9 is more than the model takes"),
        ("a.txt", "a <mask>\n", {"gen_length": 3}, "line 1: the token '<'"),
        ("a.txt", "a b\n", {"gen_length": 3, "chat": True}, "need a tokenizer with a chat template"),
        ("a.txt", "a b\n", {"chat": True}, "target.chat needs prompts"),
        ("a.txt", "a b\n", {"gen_length": 3, "infill": "a"}, "exclude each other"),
        ("a.txt", "abc\ndef\n", {"infill": "b"}, "line 2: target.infill does not match"),
        ("a.txt", "abc\n", {"infill": "("}, "not a regular expression"),
        (
            "a.csv",
            "text,t\nabc,a_c\nabc,a_\n",
            {"template_column": "t"},
            r"line 3: the template has 2 characters, but the record has 3 \(record 1",
        ),
        ("a.csv", "text,t\nabc,a_d\n", {"template_column": "t"}, "character 3 of the template is 'd'"),
        ("a.csv", "text,t\nabc,abc\n", {"template_column": "t"}, "no position to generate"),
        ("a.json", '[\n {"text": "ab"},\n {"text":\n  "a!"}\n]', {}, "line 3: the token '!'"),
        ("a.json", '{\n"train": [1],\n"test": [2]}', {}, "the lists 'train', 'test'"),
        ("a.parquet", b"PAR1\x15cut", {}, "not a whole Parquet file"),
        ("a.csv", "text\nabc\n", {"sheet": "one"}, "target.sheet is set"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_bad_prompts_and_templates_are_refused_with_the_cause(write, name, content, options, message):
    with pytest.raises(HarnessError, match=message):
        parts(write(name, content), **options)
