"""Files, storage, progress and warnings."""
