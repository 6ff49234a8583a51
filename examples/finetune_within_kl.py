"""Fine-tune DistilGPT2 on new text, within a budget on how much it changes on other text.

pip install ".[stacks]"
python examples/finetune_within_kl.py --text notes.txt --other news.txt --budget 0.05 --out tuned

The budget is on the KL divergence from the pretrained model, in nats a token. A part of the other
text is kept out of training, and the budget is certified on that part at the end.
"""

import argparse
import copy
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_slip import SLIPAdam, certify
from torch_slip.constraints import Expected, eval_mode
from torch_slip.errors import ConstraintError

MODEL = "distilbert/distilgpt2"
NEW_TEXT = (
    "Ship's log, day twelve. Wind from the north-west, sea moderate, all hands well. We kept the "
    "lighthouse to starboard and stayed inside the buoys. Ship's log, day thirteen. Fog at dawn, "
    "sea calm, all hands well. We kept the reef to port and stayed inside the buoys."
)
OTHER_TEXT = " ".join(" ".join(topics.values()).split())[:200_000]  # Python's own manual
HEADROOM = 0.9  # Training aims below the budget, since the certificate needs a margin of its own.


def arguments(argv: list[str] | None) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    def text(path: str) -> str:
        try:
            return Path(path).read_text("utf-8-sig")
        except (OSError, UnicodeDecodeError) as error:
            raise argparse.ArgumentTypeError(f"must be a readable UTF-8 file: {error}") from error

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--text", type=text, help="the text to learn; a few sentences by default")
    parser.add_argument("--other", type=text, help="the text to keep; Python's manual by default")
    parser.add_argument("--budget", type=float, default=0.02, help="in nats a token")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--lr", type=float, default=3e-4)
    parser.add_argument(
        "--blocks", type=int, default=2, help="how many of the last blocks to train"
    )
    parser.add_argument("--length", type=int, default=32, help="the tokens in a passage")
    parser.add_argument("--batch-size", type=int, default=2, help="passages of other text a step")
    parser.add_argument("--held-out", type=int, default=60, help="the batches to certify on")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, help="a directory for the tuned model")
    args = parser.parse_args(argv)
    counts = args.steps, args.blocks, args.batch_size, args.held_out
    if not (min(counts) >= 1 and 2 <= args.length <= 1024 and args.budget > 0 and args.lr > 0):
        parser.error("give a --length of 2 to 1024, and other numbers above 0")
    return parser, args


def main(argv: list[str] | None = None) -> None:
    parser, args = arguments(argv)
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    new, other = (
        torch.tensor(tokenizer(sample if text is None else text, verbose=False).input_ids)
        for text, sample in [(args.text, NEW_TEXT), (args.other, OTHER_TEXT)]
    )
    needed = 2 * args.held_out * args.batch_size * args.length
    if len(new) < 2 or len(other) < needed:
        parser.error(f"give at least 2 tokens of --text and {needed} of --other")
    passages = other.to(args.device).unfold(0, args.length, args.length)
    batches = passages[torch.randperm(len(passages))].split(args.batch_size)
    held_out, training = batches[: args.held_out], batches[args.held_out :]

    model = AutoModelForCausalLM.from_pretrained(MODEL).to(args.device).requires_grad_(False)
    pretrained = copy.deepcopy(model).eval()
    trained = model.train().transformer.h[-args.blocks :].requires_grad_()

    def divergence(tokens: Tensor) -> Tensor:
        before = pretrained(tokens).logits.log_softmax(-1)
        with eval_mode(model):  # The budget is for the model as it will be used.
            now = model(tokens).logits.log_softmax(-1)
        return (before.exp() * (before - now)).sum(-1).mean()

    limit = Expected(divergence, upper=HEADROOM * args.budget, batches=training)
    optimizer = SLIPAdam(trained.parameters(), [limit], lr=args.lr)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    for step in range(1, args.steps + 1):
        start = int(torch.randint(max(len(new) - args.length, 0) + 1, ()))
        window = new[None, start : start + args.length].to(args.device)
        optimizer.zero_grad()
        loss = model(window, labels=window).loss
        loss.backward()
        optimizer.step()
        scheduler.step()
        known = optimizer.info.expected[0]
        divergence_so_far = f"{known.estimate:.4f} +- {known.standard_error:.4f}"
        print(f"step {step}: loss {loss.item():.3f}, divergence {divergence_so_far}", flush=True)

    if args.out:
        model.save_pretrained(args.out)
        tokenizer.save_pretrained(args.out)
    try:
        result = certify(Expected(divergence, upper=args.budget), held_out)
    except ConstraintError as error:
        parser.exit(1, f"not certified. Raise --held-out or --batch-size. {error}\n")
    print(
        f"held-out divergence {result.estimate:.4f}, at most {result.upper:.4f} with about 95% "
        f"confidence: the budget of {args.budget:g} is {'' if result.holds else 'not '}certified"
    )


if __name__ == "__main__":
    main()
