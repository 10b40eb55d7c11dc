"""The public calls: which stage runs, and what the study keeps."""
