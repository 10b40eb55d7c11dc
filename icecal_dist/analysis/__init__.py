"""What is computed from an emulator or a posterior."""
