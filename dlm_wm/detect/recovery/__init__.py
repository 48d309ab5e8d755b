"""Moved to `dlm_wm.detect.colored`."""
