"""dlm-wm compare."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from dlm_wm.cli import options as o
from dlm_wm.cli.model_options import KeyFormat, Pace, ProtectWords
from dlm_wm.cli.terminal import note, progress, say, say_table
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.policies import POLICIES
from dlm_wm.errors import require_torch
from dlm_wm.files.lists import read_lines, read_prompts
from dlm_wm.scheme.key import throwaway_secret
from dlm_wm.watermark import Watermark

CHAT_TASKS = 60


def compare(
    out: Annotated[Path, Option(help="The folder for the rows and the report. Run again to resume.")] = Path(
        "runs/compare"
    ),
    model: o.Model = o.DEFAULT_MODEL,
    prompts: o.Prompts = None,
    count: Annotated[int | None, Option(min=1, help="Use only this many prompts.")] = None,
    policy: Annotated[list[str] | None, Option(help="Run only this policy. Repeat it for more.")] = None,
    ladder: Annotated[bool, Option(help="Also run each policy weaker and stronger, to compare at equal cost.")] = True,
    tasks: Annotated[
        int | None, Option(help=f"Small tasks with one right answer: {CHAT_TASKS} for a chat model unless given.")
    ] = None,
    judge: Annotated[str, Option(help="The model that measures perplexity.")] = "openai-community/gpt2",
    rewrite: Annotated[
        list[str] | None, Option(help="Also rewrite with this model, such as google/flan-t5-base.")
    ] = None,
    human: Annotated[Path | None, Option(help="Human text to insert and to bury the texts in.")] = None,
    bits: o.Bits = 32,
    key_format: KeyFormat = None,
    colors: o.Colors = None,
    fragment_bits: o.FragmentBits = None,
    context: o.Context = 1,
    parity: o.Parity = None,
    salt_bits: o.SaltBits = None,
    strength: o.Strength = None,
    pace: Pace = None,
    floor: o.Floor = None,
    protect: o.Protect = True,
    protect_words: ProtectWords = None,
    patience: o.Patience = None,
    budget: o.Budget = None,
    length: o.Length = None,
    temperature: o.Temperature = None,
    tokens_per_step: o.TokensPerStep = None,
    seed: Annotated[int, Option(min=0, help="Sets the throwaway key and the texts.")] = 0,
    batch_size: o.BatchSize = 8,
    profile: o.Profile = None,
    device: o.Device = None,
    dtype: o.Dtype = "auto",
    trust_remote_code: o.TrustRemoteCode = False,
) -> None:
    """Compare the commit policies and unmarked text on the same prompts and seeds."""
    require_torch("dlm-wm compare")
    from dlm_wm.compare import judges, report
    from dlm_wm.compare.experiment import Experiment, arms_for, usual_pace
    from dlm_wm.compare.harm import answered
    from dlm_wm.compare.inputs import OWN_PROMPTS, openings, reference_paragraphs
    from dlm_wm.compare.statistics import Results
    from dlm_wm.compare.tasks import tasks as make_tasks
    from dlm_wm.files.journal import Journal
    from dlm_wm.loading.networks import load_tokenizer

    texts = openings(read_prompts(prompts or OWN_PROMPTS)[:count])
    words = " ".join(read_lines(human, "text").values() if human else reference_paragraphs()).split()
    layout: dict[str, Any] = {
        "key_format": key_format,
        "parity": parity,
        "salt_bits": salt_bits,
        "profile": profile,
        "secret": throwaway_secret(seed),
    }
    wm = Watermark.create(model, bits, colors, fragment_bits, context, **layout)
    sampling = wm.profile.sampling.updated(length=length, temperature=temperature, tokens_per_step=tokens_per_step)
    marking: dict[str, Any] = {"strength": strength, "pace": pace, "patience": patience, "budget": budget}
    marking |= {"floor": floor, "protect": protect, "protect_words": protect_words}
    policies = [EmbedConfig.of(name, marking).policy for name in policy or (POLICIES if wm.profile.masks else ["none"])]
    if tasks is None:
        chats = sampling.chat and load_tokenizer(wm.key.tokenizer, wm.profile, trust_remote_code).chat_template
        tasks = CHAT_TASKS if chats else 0
    small_tasks, arms = (
        make_tasks(tasks, seed),
        arms_for(policies, marking, ladder, usual_pace(wm.key, sampling.length)),
    )

    loading = {"device": device, "dtype": dtype, "trust_remote_code": trust_remote_code}
    experiment = Experiment(wm, texts, judge, words, seed, batch_size, vars(sampling) | loading)
    settings = {"model": wm.key.model, "judge": judge, "seed": seed, "dtype": dtype, "human": human and str(human)}
    settings |= vars(wm.key.layout) | vars(sampling) | vars(EmbedConfig.of("none", marking))
    del settings["policy"]
    with Journal(out / "rows.jsonl", settings) as journal, progress("Loading the models") as update:
        experiment.check(rewrite or [])
        results = Results(experiment.run(arms, journal, lambda arm, share: update(share, arm)))
        rewrites, answers = [], []
        if small_tasks:
            update(None, "Answering small tasks")
            with Journal(out / "tasks.jsonl", settings) as second:
                answers = answered(experiment, small_tasks, {name: arms[name] for name in policies}, second)
        if rewrite:
            update(None, "Rewriting")
            with Journal(out / "rewrites.jsonl", {"embedder": judges.EMBEDDER}) as second:
                rewrites = experiment.rewritten(results.of(policies[0]), rewrite, second)

    tables = report.tables(results, rewrites, answers)
    for title, table in tables.items():
        say_table(title, table)
    page = report.write_report(out, results, tables, sampling.length, settings)
    note(f"{len(texts)} prompts; brackets are 95% intervals. The report is {page}.")
    say(results.recommendation())
