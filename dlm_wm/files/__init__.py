"""Reading users' files, and writing results so that a killed run loses nothing."""
