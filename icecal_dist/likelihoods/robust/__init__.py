"""The default likelihood, for a simulator that may be anything from perfect to badly wrong."""
