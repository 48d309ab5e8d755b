"""Plugins for the serving engines. `batch` marks, `settings` says for whom, and the rest adapts one engine each."""
