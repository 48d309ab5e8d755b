"""Finding the fragment values that the most pairs agree with."""

from dlm_wm.detect.recovery.fragment import REACH, Found, check_algorithm, plain_counts, recover

__all__ = ["REACH", "Found", "check_algorithm", "plain_counts", "recover"]
