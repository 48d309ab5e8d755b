"""Input and output files. `documents.py` is where reading starts; `journal.py` and `pages.py` write results."""
