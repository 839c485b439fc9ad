"""PEFT adapters, whose tensors go by the names of the project's own code."""

import re
from collections.abc import Callable
from typing import Any

from torch import nn

from harness.common.errors import HarnessError, missing_extra
from harness.models.family import Family
from harness.models.loading import ADAPTER_CONFIG, Origin, one_line
from harness.models.weights import some

_WRAPPER = "base_model.model."


def apply_adapter(model: nn.Module, adapter: Origin, family: Family | None) -> None:
    """Add the adapter's layers to `model`, beside its weights, which may be quantised."""
    try:
        import peft
    except ImportError:
        raise missing_extra("peft, which an adapter needs,", "models") from None
    if adapter.file(ADAPTER_CONFIG) is None:
        raise HarnessError(f"{adapter.name} has no {ADAPTER_CONFIG}, so it is not a PEFT adapter.")
    ours, theirs = (family.ours, family.theirs) if family else (str, str)
    try:
        config = peft.PeftConfig.from_pretrained(adapter.name, revision=adapter.revision)
        stored = peft.load_peft_weights(adapter.name, device="cpu", revision=adapter.revision)
        weights = {ours(name.removeprefix(_WRAPPER)): tensor for name, tensor in stored.items()}
        if family:
            _retarget(config, model, adapter.name, weights, theirs)
        config.inference_mode = True
        peft.inject_adapter_in_model(config, model)
        report: Any = peft.set_peft_model_state_dict(model, weights)
    except HarnessError:
        raise
    except Exception as error:  # peft raises many types, all about the user's adapter.
        raise HarnessError(f"Could not apply the adapter {adapter.name}: {one_line(error)}") from None
    if missing := [name.replace(".default", "") for name in report.missing_keys if ".default" in name]:
        raise HarnessError(f"The adapter {adapter.name} has no weights for {some(missing, theirs)}.")
    if left_over := [name.replace(".default", "") for name in report.unexpected_keys]:
        raise HarnessError(f"The adapter {adapter.name} holds {some(left_over, theirs)}, which the model lacks.")
    model.eval()


def _retarget(
    config: Any,
    model: nn.Module,
    name: str,
    weights: dict[str, Any],
    theirs: Callable[[str], str],
) -> None:
    """Rewrite the config's patterns of module names as the exact modules that they picked in the project's code."""
    from peft.tuners.tuners_utils import check_target_module_exists
    from peft.utils.other import get_pattern_key

    if config.peft_type != "LORA":
        raise HarnessError(f"The adapter {name} has peft_type={config.peft_type.value}, and only LORA is implemented.")
    modules = {module: theirs(f"{module}.weight").rpartition(".")[0] for module, _ in model.named_modules()}
    adapted = {key.partition(".lora_")[0] for key in weights if ".lora_" in key}
    linear = {
        module
        for module in adapted & modules.keys()
        if isinstance(model.get_submodule(module), nn.Linear | nn.Embedding)
    }
    if unknown := adapted - linear:
        remedy = (
            " Merge it into the model first." if any(re.search(r"\.(experts|gate)\b", each) for each in unknown) else ""
        )
        listed = some(unknown, lambda module: theirs(f"{module}.").rstrip("."))
        raise HarnessError(f"The adapter {name} adapts {listed}, for which the model has no separate layer.{remedy}")
    saved = tuple(config.modules_to_save or ())
    whole = [module for module, original in modules.items() if saved and original.endswith(saved)]
    named = {module for module, original in modules.items() if check_target_module_exists(config, original)}
    for key in ("rank_pattern", "alpha_pattern"):
        patterns = getattr(config, key) or {}
        found = {module: get_pattern_key(list(patterns), modules[module]) for module in adapted}
        setattr(config, key, {module: patterns[pattern] for module, pattern in found.items() if pattern in patterns})
    config.target_modules, config.modules_to_save = (adapted | named) - set(whole), whole or None
    config.layers_to_transform = config.layers_pattern = config.exclude_modules = None
