"""The detector as a web service, and the check of its signed results. It needs the serve extra."""
