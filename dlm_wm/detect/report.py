from dlm_wm.scanning.report import pieces  # noqa: F401
