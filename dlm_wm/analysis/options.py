"""The keyword arguments of planning, apart from the code that needs SciPy."""

from typing import TypedDict


class PlanOptions(TypedDict, total=False):
    """What a plan must allow for.

    Attributes:
        confidence: The chance of naming the identity, from 0.01 to 0.999. Default 0.99.
        fpr: The false-positive rate that the detector will be held to. Default one in a million.
        insertions: Tokens that will be inserted at random, as a share of those written.
        deletions: The share of the tokens that will be deleted at random.
        substitutions: The share of the tokens that will be replaced at random.
    """

    confidence: float
    fpr: float
    insertions: float
    deletions: float
    substitutions: float
