"""What follows from an emulator: sensitivity, history matching, next runs and totals."""
