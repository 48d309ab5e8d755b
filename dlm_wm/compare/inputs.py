"""The prompts of a comparison, and its human text."""

import re
import warnings
from pathlib import Path
from pydoc_data.topics import topics

OWN_PROMPTS = Path(__file__).with_name("prompts.txt")
ARTICLE_WORDS = 100
OPENING_WORDS = 20


def openings(prompts: list[str]) -> list[str]:
    """A whole article stands for its first words."""
    articles = [len(prompt.split()) > ARTICLE_WORDS for prompt in prompts]
    if any(articles):
        message = f"{sum(articles)} prompts have over {ARTICLE_WORDS} words. Their first {OPENING_WORDS} are used."
        warnings.warn(message, stacklevel=2)
    return [
        " ".join(text.split()[:OPENING_WORDS]) if cut else text for text, cut in zip(prompts, articles, strict=True)
    ]


def reference_paragraphs() -> list[str]:
    """Prose that people wrote and every machine has: Python's reference manual."""
    paragraphs = (part for name in sorted(topics) for part in re.split(r"\n\s*\n", topics[name]))
    prose = (" ".join(part.split()) for part in paragraphs if not part.startswith(" ") and part.rstrip().endswith("."))
    return list(dict.fromkeys(paragraph for paragraph in prose if len(paragraph) > 300))
