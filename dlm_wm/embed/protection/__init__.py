"""Where the mark must not choose, because a second-best token is usually a wrong one. Detection knows nothing of it."""

from dlm_wm.embed.protection.parser import Protection, Ruling
from dlm_wm.embed.protection.prompts import answer_start
from dlm_wm.embed.protection.prose_rules import OPENING
from dlm_wm.embed.protection.thinking import hidden_tokens

__all__ = ["OPENING", "Protection", "Ruling", "answer_start", "hidden_tokens"]
