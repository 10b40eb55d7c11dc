"""What a study is made of: inputs, cells, runs and observed data."""
