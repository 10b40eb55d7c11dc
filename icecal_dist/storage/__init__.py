"""The study on disk or in an object store."""
