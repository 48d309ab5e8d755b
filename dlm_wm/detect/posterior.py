"""Moved to `dlm_wm.detect.colored`."""

from dlm_wm.detect.colored.posterior import *  # noqa: F403
