"""Released entry points. An editable install keeps these paths until it is installed again, and an engine that
cannot import a plugin serves without it."""
