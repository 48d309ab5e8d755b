"""dlm-wm paper."""

from dlm_wm.cli import options as o
from dlm_wm.cli.terminal import say_json, say_table
from dlm_wm.errors import require_library


def paper(json: o.Json = False) -> None:
    """Compute the tables of the paper."""
    require_library("dlm-wm paper", "scipy")
    from dlm_wm.analysis.tables import all_tables

    for title, rows in all_tables().items():
        if json:
            say_json({"title": title, "rows": rows})
        else:
            say_table(title, rows)
