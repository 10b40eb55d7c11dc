"""Whether a result can be trusted: warnings, checks and validation."""
