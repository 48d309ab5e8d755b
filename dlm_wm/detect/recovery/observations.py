"""Moved to `dlm_wm.detect.colored`."""

from dlm_wm.detect.colored.recovery.observations import Observations as Observations
