"""What was observed, put on the study's cells."""
