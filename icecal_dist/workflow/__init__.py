"""Running a study.toml: what it asks for, in which order, and on which cluster."""
