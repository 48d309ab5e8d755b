"""Finding the fragment values that the most pairs agree with."""

from dlm_wm.detect.colored.recovery.fragment import REACH, Leaders, check_algorithm, plain_counts, recover

__all__ = ["REACH", "Leaders", "check_algorithm", "plain_counts", "recover"]
