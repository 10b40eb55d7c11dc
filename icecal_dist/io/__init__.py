"""From users' files to runs, a parameter table and observations."""
