"""Moved to `dlm_wm.detect.colored`."""

from dlm_wm.detect.colored.recovery import REACH as REACH
