"""Running the detector over many documents."""
