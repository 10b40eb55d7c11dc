"""The default emulator, whose settings come from held-out runs."""
