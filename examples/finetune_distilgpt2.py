"""Fine-tune DistilGPT2 while its weights stay within a set distance of the pretrained ones.

pip install ".[stacks]"
python examples/finetune_distilgpt2.py --text notes.txt --radius 1 --steps 100 --out tuned
"""

import argparse
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_slip import SLIPAdam
from torch_slip.constraints import L2Ball

MODEL = "distilbert/distilgpt2"
SAMPLE = (
    "Ship's log, day twelve. Wind from the north-west, sea moderate, all hands well. We kept the "
    "lighthouse to starboard and stayed inside the buoys. Ship's log, day thirteen. Fog at dawn, "
    "sea calm, all hands well. We kept the reef to port and stayed inside the buoys."
)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--text", type=Path, help="a UTF-8 file; a few sentences by default")
    parser.add_argument("--radius", type=float, default=1.0, help="the limit on the distance")
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--lr", type=float, default=5e-5)
    parser.add_argument("--length", type=int, default=64, help="the tokens in each step")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, help="a directory for the tuned model")
    args = parser.parse_args(argv)
    try:
        text = args.text.read_text("utf-8-sig") if args.text else SAMPLE
    except (OSError, UnicodeDecodeError) as error:
        parser.error(f"--text must be a readable UTF-8 file: {error}")

    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    tokens = torch.tensor(tokenizer(text, verbose=False).input_ids, device=args.device)
    if len(tokens) < 2 or not 2 <= args.length <= tokenizer.model_max_length:
        parser.error(f"give at least 2 tokens, and a --length of 2 to {tokenizer.model_max_length}")
    model = AutoModelForCausalLM.from_pretrained(MODEL).to(args.device).train()

    # The parameters as the centre: L2Ball keeps a copy of their present values.
    ball = L2Ball(model.parameters(), args.radius, center=model.parameters())
    optimizer = SLIPAdam(model.parameters(), [ball], lr=args.lr)

    for step in range(1, args.steps + 1):
        start = int(torch.randint(max(len(tokens) - args.length, 0) + 1, ()))
        window = tokens[None, start : start + args.length]
        optimizer.zero_grad()
        loss = model(window, labels=window).loss
        loss.backward()
        optimizer.step()
        distance = max(args.radius**2 + optimizer.info.max_constraint, 0) ** 0.5
        print(f"step {step}: loss {loss.item():.3f}, distance {distance:.6f}", flush=True)

    if args.out:
        model.save_pretrained(args.out)
        tokenizer.save_pretrained(args.out)


if __name__ == "__main__":
    main()
