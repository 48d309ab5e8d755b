"""Plugins for the serving engines. `batch` marks, `settings` says for whom, and each subpackage adapts one engine."""
