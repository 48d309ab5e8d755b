from dlm_wm.detect.recovery.observations import Observations  # noqa: F401
