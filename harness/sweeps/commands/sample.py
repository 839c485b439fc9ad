"""`mdm-harness sample`."""

import json

from harness.evaluation import run_sampling
from harness.sweeps.console import say
from harness.sweeps.task import Command, Task, as_lines

_SHOWN_SAMPLES = 4


def _sample(task: Task) -> None:
    count, samples = 0, run_sampling(task.run, task.cache)
    record_file, text_file = task.path("samples.jsonl"), task.path("samples.txt")
    with record_file.open("w", encoding="utf-8") as records, text_file.open("w", encoding="utf-8") as texts:
        for count, sample in enumerate(samples, 1):
            records.write(json.dumps(sample) + "\n")
            texts.write(as_lines([sample["text"]]))
            if task.alone and count <= _SHOWN_SAMPLES:
                say(f"{as_lines([sample['text']])}  order: {' '.join(map(str, sample['order']))}")
    say(f"Wrote {count:,} samples to {record_file} and {text_file.name}")


COMMAND = Command(_sample, logged=False, ranked=False)
