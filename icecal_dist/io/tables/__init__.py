"""Parameter tables, however they were saved."""
