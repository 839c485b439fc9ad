"""`mdm-harness sample`."""

from harness.estimators.generate.samples import Sample
from harness.estimators.generate.stored import SAMPLES_FILE, as_json
from harness.evaluation import run_sampling
from harness.sweeps.console import say
from harness.sweeps.task import Command, Task, as_lines

_SHOWN_SAMPLES = 4


def _sample(task: Task) -> None:
    count, samples = 0, run_sampling(task.run, task.cache)
    record_file, text_file = task.path(SAMPLES_FILE), task.path("samples.txt")
    with record_file.open("w", encoding="utf-8") as records, text_file.open("w", encoding="utf-8") as texts:
        for count, sample in enumerate(samples, 1):
            records.write(as_json([sample]))
            texts.write(as_lines([sample["text"]]))
            if task.alone and count <= _SHOWN_SAMPLES:
                say(_shown(sample))
    say(f"Wrote {count:,} samples to {record_file} and {text_file.name}")


def _shown(sample: Sample) -> str:
    """A prompt is set apart from its completion, and is left out of the order."""
    text, order = as_lines([sample["text"]]), sample["order"]
    if sample["prompt"] and "filled" not in sample:
        text = as_lines([sample["prompt"], f"  -> {sample['completion']}"])
        order = [step for step in order if step >= 0]
    return f"{text}  order: {' '.join(map(str, order))}"


COMMAND = Command(_sample, logged=False, ranked=False)
