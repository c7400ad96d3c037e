"""Three sites fine-tune DistilGPT2 with LoRA on their own notes, a process each, over gRPC.

usage: python examples/train_lora.py [--epsilon E] [--rounds T] [--opacus] [--model NAME_OR_FOLDER]

The guarantee covers each note. The notes are generated, and describe nobody. It needs the extra
`torch`, transformers and peft, and downloads the model from Hugging Face. `train` is all that a
real site would run. `--opacus` also trains on the pooled notes, as a trusted curator would.
"""

import argparse
import asyncio
import multiprocessing
import random
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch
import transformers
from peft import LoraConfig, get_peft_model
from torch import nn

import cordp
import cordp.torch

Note = dict[str, torch.Tensor]

NOTES_PER_SITE, HELD_OUT_PER_SITE, TOKENS = 2000, 32, 24
SAMPLE_RATE, DELTA, CLIP, LEARNING_RATE = 0.008, 1e-5, 1.0, 0.005
WARDS = {
    "cardiology": (["chest pain", "palpitations", "fainting"], ["aspirin", "warfarin"]),
    "respiratory": (["a cough", "wheezing", "short breath"], ["oxygen", "steroids"]),
    "neurology": (["a headache", "a seizure", "numbness"], ["rest", "a scan"]),
}


def notes(name: str, ward: str, count: int, seed: int) -> list[Note]:
    """Padded to a public length, so that any of them can share a piece under vmap."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    draw, (complaints, treatments) = random.Random(f"{ward} {seed}"), WARDS[ward]
    made = []
    for _ in range(count):
        text = (
            f"{draw.choice(['Woman', 'Man'])}, {draw.randint(18, 95)}, seen with "
            f"{draw.choice(complaints)} for {draw.randint(2, 9)} days. "
            f"Plan: {draw.choice(treatments)}{draw.choice(['', ', then review', ', then home'])}."
        )
        ids = tokenizer(text)["input_ids"][:TOKENS]
        padding = TOKENS - len(ids)  # it comes last, so a causal model needs no attention mask
        tokens, labels = ids + [tokenizer.eos_token_id] * padding, ids + [-100] * padding
        made.append({"input_ids": torch.tensor(tokens), "labels": torch.tensor(labels)})
    return made


def network(name: str) -> tuple[nn.Module, torch.optim.Optimizer]:
    pretrained = transformers.AutoModelForCausalLM.from_pretrained(name)
    torch.manual_seed(0)  # every site starts from the same adapters
    model = get_peft_model(pretrained, LoraConfig(task_type="CAUSAL_LM", r=8, fan_in_fan_out=True))
    adapters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return model.train(), torch.optim.Adam(adapters, lr=LEARNING_RATE)


def loss(model: nn.Module, batch: Note) -> torch.Tensor:
    return model(**batch).loss


def train(address: str, name: str, ward: str, epsilon: float) -> dict:
    model, optimizer = network(name)
    dataset = notes(name, ward, NOTES_PER_SITE, seed=0)
    with cordp.torch.Site(address, id=ward, max_epsilon=epsilon) as site:
        for _ in site.train(model, optimizer, dataset, loss, progress=ward == "cardiology"):
            pass  # a real site might evaluate or log here
    return {key: p.detach().numpy() for key, p in model.named_parameters() if p.requires_grad}


async def across_sites(model: nn.Module, options: argparse.Namespace) -> None:
    """Serves one session, and gives `model` the adapters that every site ends with."""
    plan = cordp.plan(
        clients=len(WARDS),
        dim=sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad),
        epsilon=options.epsilon,
        delta=DELTA,
        clip=CLIP,
        rounds=options.rounds,
        adjacency="row",
        rows=len(WARDS) * NOTES_PER_SITE,
        sample_rate=SAMPLE_RATE,
        min_responders=len(WARDS),
    )
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(WARDS), spawn, initializer=quietly_on_one_thread) as pool:
        async with cordp.Server(plan, listen="127.0.0.1:0", deadline=600) as server:
            jobs = [
                pool.submit(train, server.address, options.model, ward, options.epsilon)
                for ward in WARDS
            ]
            first, *others = await asyncio.gather(*map(asyncio.wrap_future, jobs))
    assert all((first[key] == other[key]).all() for other in others for key in first)
    model.load_state_dict({key: torch.tensor(value) for key, value in first.items()}, strict=False)


def with_opacus(options: argparse.Namespace) -> nn.Module:
    """Under Opacus the model's own loss would mix rows, so each note is averaged by itself."""
    from opacus import PrivacyEngine

    warnings.simplefilter("ignore")  # that its fast generator is not for production
    model, optimizer = network(options.model)
    torch.seed()
    pooled = [note for ward in WARDS for note in notes(options.model, ward, NOTES_PER_SITE, seed=0)]
    loader = torch.utils.data.DataLoader(pooled, batch_size=round(len(pooled) * SAMPLE_RATE))
    private, optimizer, loader = PrivacyEngine().make_private(
        module=model,
        optimizer=optimizer,
        data_loader=loader,
        noise_multiplier=noise_multiplier(options),
        max_grad_norm=CLIP,
    )
    batches = (batch for _ in range(options.rounds) for batch in loader)
    for _, batch in zip(range(options.rounds), batches, strict=False):
        optimizer.zero_grad()
        each_loss(private, batch).mean().backward()
        optimizer.step()
    return model


def noise_multiplier(options: argparse.Namespace) -> float:
    from opacus.accountants.utils import get_noise_multiplier

    return get_noise_multiplier(
        target_epsilon=options.epsilon,
        target_delta=DELTA,
        sample_rate=SAMPLE_RATE,
        steps=options.rounds,
        accountant="prv",
    )


def each_loss(model: nn.Module, batch: Note) -> torch.Tensor:
    logits, labels = model(input_ids=batch["input_ids"]).logits[:, :-1], batch["labels"][:, 1:]
    losses = nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="none")
    return losses.view_as(labels).sum(dim=1) / (labels != -100).sum(dim=1)


@torch.no_grad()
def report(method: str, model: nn.Module, held_out: list[Note]) -> None:
    batches = torch.utils.data.DataLoader(held_out, batch_size=16)
    losses = torch.cat([each_loss(model.eval(), batch) for batch in batches])
    print(f"held-out loss {method}: {losses.mean():.3f}", flush=True)


def quietly_on_one_thread() -> None:
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()


def main() -> None:
    parser = argparse.ArgumentParser(description="Fine-tune across sites, private for each note.")
    parser.add_argument("--epsilon", type=float, default=2.0)
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--opacus", action="store_true")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    options = parser.parse_args()
    quietly_on_one_thread()
    held_out = [note for ward in WARDS for note in notes(options.model, ward, HELD_OUT_PER_SITE, 1)]
    model, _ = network(options.model)
    report("before training", model, held_out)
    asyncio.run(across_sites(model, options))
    report("with cordp", model, held_out)
    if options.opacus:
        report("with Opacus on the pooled notes", with_opacus(options), held_out)


if __name__ == "__main__":
    main()
