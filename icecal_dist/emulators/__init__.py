"""From parameters to maps: transforms, score GPs and the fitted emulator."""
