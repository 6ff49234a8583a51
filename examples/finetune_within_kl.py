"""Fine-tune DistilGPT2 with LoRA, within a budget on how much it changes on other text.

pip install ".[stacks]"
python examples/finetune_within_kl.py --text notes.txt --other news.txt --budget 0.05 --out tuned
python examples/finetune_within_kl.py --compare

The budget is on the KL divergence from the pretrained model, in nats a token. A part of the other
text is kept out of training, and the budget is certified on that part at the end.
"""

import argparse
import math
import tempfile
import time
from functools import lru_cache, partial
from itertools import cycle
from pathlib import Path
from typing import Any

import torch
import transformers
from _tuning import MANUAL, Run, Runs, compare, grid, positive, print_table, save, text_file
from matplotlib.figure import Figure
from peft import LoraConfig, PeftModel, get_peft_model
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from torch_slip import Constrained, certify
from torch_slip.constraints import Expected, eval_mode
from torch_slip.errors import ConstraintError

MODEL = "distilbert/distilgpt2"
HEADROOM = 0.8  # Training aims below the budget, since the certificate needs a margin of its own.
VALIDATION = 96  # The passages of other text on which --compare tunes


@lru_cache(1)  # Expected evaluates each batch twice, and this part stays the same.
def pretrained(model: PeftModel, tokens: Tensor) -> Tensor:
    with torch.no_grad(), model.disable_adapter():
        return model(tokens).logits.log_softmax(-1)


def divergence(model: PeftModel, tokens: Tensor) -> Tensor:
    with eval_mode(model):  # The budget is for the model as it will be used, without dropout.
        before, now = pretrained(model, tokens), model(tokens).logits.log_softmax(-1)
    return (before.exp() * (before - now)).sum(-1).mean()


class PenaltyTrainer(Trainer):
    """The usual way: add a multiple of the divergence to the loss."""

    def __init__(self, weight: float, batches: list[Tensor], **options: Any) -> None:
        super().__init__(**options)
        self.weight, self.batches = weight, cycle(batches)

    def compute_loss(self, model: PeftModel, inputs: dict, **options: Any) -> Tensor:
        loss = super().compute_loss(model, inputs, **options)
        return loss + self.weight * divergence(model, next(self.batches))


def finetune(
    args: argparse.Namespace, new: Tensor, other: Tensor, seed: int, lr: float, weight: float | None
) -> PeftModel:
    """Learn the passages ``new`` within the budget on ``other``, or with a penalty's ``weight``."""
    torch.manual_seed(seed)
    base = AutoModelForCausalLM.from_pretrained(MODEL).to(args.device)
    lora = LoraConfig(
        target_modules=["c_attn", "c_proj", "c_fc"],
        layers_to_transform=list(range(base.config.n_layer))[-args.blocks :],
        fan_in_fan_out=True,
    )
    model = get_peft_model(base, lora)
    batches = list(other[torch.randperm(len(other))].split(args.batch_size))

    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr)
    if weight is None:
        limit = Expected(partial(divergence, model), upper=HEADROOM * args.budget, batches=batches)
        optimizer = Constrained(optimizer, {"divergence": limit})

    with tempfile.TemporaryDirectory() as folder:
        options = TrainingArguments(
            folder,
            max_steps=args.steps,
            per_device_train_batch_size=args.batch_size,
            lr_scheduler_type="cosine",
            seed=seed,
            use_cpu=args.device == "cpu",
            save_strategy="no",
            report_to="none",
            disable_tqdm=args.compare,
        )
        build = partial(PenaltyTrainer, weight, batches) if weight else Trainer
        dataset = [{"input_ids": passage, "labels": passage} for passage in new]
        trainer = build(
            model=model, args=options, train_dataset=dataset, optimizers=(optimizer, None)
        )
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
    return model.eval()


@torch.no_grad()
def loss_on(model: PeftModel, passages: Tensor) -> float:
    parts = passages.to(model.device).split(8)
    return sum(model(part, labels=part).loss.item() * len(part) for part in parts) / len(passages)


def sample(count: int, length: int) -> Tensor:
    """Passages that the pretrained model writes itself, which stand for what it knew."""
    model = AutoModelForCausalLM.from_pretrained(MODEL)
    start, end = model.config.bos_token_id, model.config.eos_token_id
    options = {"min_new_tokens": length, "max_new_tokens": length, "pad_token_id": end}
    prompts = torch.full((count, 1), start).split(128)
    parts = [
        model.generate(p, attention_mask=torch.ones_like(p), do_sample=True, **options)
        for p in prompts
    ]
    return torch.cat(parts)[:, 1:]


def certificate(
    args: argparse.Namespace, model: PeftModel, held_out: Tensor
) -> tuple[float, float]:
    """Print the verdict, and return the mean divergence and its upper confidence bound."""
    values = []

    def recorded(tokens: Tensor) -> Tensor:
        values.append(divergence(model, tokens))
        return values[-1]

    try:
        result = certify(Expected(recorded, upper=args.budget), held_out.split(args.batch_size))
    except ConstraintError as error:
        # A few passages can diverge far more than the rest. Then the mean gets no interval, but
        # the mean of capped values does, which is a weaker statement.
        cap = 10 * args.budget
        print(f"The mean itself is not certified. {error}\nWith each batch capped at {cap:g}:")
        capped = Expected(lambda value: value.double().clamp(0, cap), upper=args.budget)
        result = certify(capped, values, range=(0, cap))
    print(result)
    return torch.stack(values).mean().item(), float(result.upper)


def measure(
    args: argparse.Namespace,
    new: Tensor,
    other: Tensor,
    method: str,
    seed: int,
    lr: float,
    weight: float | None = None,
) -> Run:
    """One run of the comparison. Seed 0 tunes, so the others are judged on other passages."""
    end, size = len(new) * 4 // 5, args.held_out * args.batch_size
    test, validation, training = other.tensor_split([size, size + VALIDATION])
    start = time.process_time()
    model = finetune(args, new[:end], training, seed, lr, weight)
    seconds = time.process_time() - start
    unseen = new[end:].chunk(2)[min(seed, 1)]
    loss = loss_on(model, unseen[:: max(len(unseen) // 100, 1)])
    if seed == 0 or method == "no limit":  # These need no certificate, which takes long.
        with torch.no_grad():
            values = [divergence(model, part) for part in validation.split(8)]
        mean, upper = torch.stack(values).mean().item(), math.inf
    else:
        mean, upper = certificate(args, model, test)
    columns = {
        "test loss": loss,
        "divergence": mean,
        "upper bound": upper,
        "certified": float(upper < args.budget),
        "seconds": seconds,
    }
    return Run(loss, columns, values={args.steps: mean})


def plot(tuning: Runs, results: Runs, args: argparse.Namespace) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True)
    for axes, methods in zip(panels, (tuning, results)):
        for method, runs in methods.items():
            points = [(run.last_value, run.validation) for run in runs]
            axes.semilogx(*zip(*points), "o", label=method)
        axes.axvline(args.budget, color="black", linestyle=":", label="budget")
        axes.set_xlabel("divergence on held-out text")
    panels[0].set(title="every setting, on seed 0", ylabel="validation loss")
    panels[1].set(title="the chosen settings, on new seeds", ylabel="test loss")
    panels[1].legend()
    save(figure, args.plot)


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--text", type=text_file, help="the text to learn; Python's manual by default")
    add("--other", type=text_file, help="the text to keep; the model's own samples by default")
    add("--budget", type=positive(float), default=0.02, help="in nats a token")
    add("--steps", type=positive(int), default=60)
    add("--lr", type=positive(float), default=3e-3)
    add("--blocks", type=positive(int), default=2, help="how many of the last blocks to adapt")
    add("--length", type=positive(int), default=16, help="the tokens in a passage")
    add("--batch-size", type=positive(int), default=2, help="passages of each text a step")
    add("--held-out", type=positive(int), default=200, help="the batches to certify on")
    add("--device", default="cpu")
    add("--out", type=Path, help="a directory for the tuned model")
    add("--compare", action="store_true", help="tune beside a penalty, at 1 and 3 times --lr")
    add("--weights", type=positive(float), nargs="+", default=[2, 3, 4, 6], help="of the penalty")
    add("--seeds", type=positive(int), default=3)
    add("--plot", type=Path, default=Path("runs/finetune_within_kl.png"))
    return parser


def main(argv: list[str] | None = None) -> Runs | None:
    parser = arguments()
    args = parser.parse_args(argv)
    if not 2 <= args.length <= 1024 or (args.compare and args.out):
        parser.error("give a --length of 2 to 1024, and no --out with --compare")
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)

    def passages(text: str, flag: str, least: int) -> Tensor:
        tokens = torch.tensor(tokenizer(text, verbose=False).input_ids)
        if len(tokens) < least:
            parser.error(f"give at least {least} tokens of {flag}")
        return tokens.unfold(0, min(args.length, len(tokens)), args.length)

    text = MANUAL if args.text is None else args.text
    new = passages(text, "--text", 10 * args.length if args.compare else 2)
    size = args.held_out * args.batch_size
    kept_out = size + VALIDATION if args.compare else size
    if args.other is None:
        other = sample(kept_out + min(args.steps, 500) * args.batch_size, args.length)
    else:
        other = passages(args.other, "--other", (kept_out + min(size, 80)) * args.length)
    other = other[torch.randperm(len(other))].to(args.device)

    if args.compare:
        rates = [args.lr, round(3 * args.lr, 12)]
        methods = {
            "Constrained": grid(lr=rates),
            "penalty": grid(lr=rates, weight=args.weights),
            "no limit": grid(lr=rates[:1], weight=[0]),
        }
        tuning, results = compare(
            partial(measure, args, new, other), methods, HEADROOM * args.budget, args.seeds
        )
        print_table(results)
        plot(tuning, results, args)
        return results

    model = finetune(args, new, other[size:], 0, args.lr, None)
    with model.disable_adapter():
        before = loss_on(model, new[:64])
    print(
        f"loss on the start of the text: {before:.3f} before, {loss_on(model, new[:64]):.3f} after"
    )
    certificate(args, model, other[:size])
    if args.out:
        model.merge_and_unload().save_pretrained(args.out)
        tokenizer.save_pretrained(args.out)
    return None


if __name__ == "__main__":
    main()
