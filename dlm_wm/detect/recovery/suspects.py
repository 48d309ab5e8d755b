"""Moved to `dlm_wm.detect.colored`."""

from dlm_wm.detect.candidates import Candidates

Suspects = Candidates
