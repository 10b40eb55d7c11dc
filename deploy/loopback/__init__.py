"""Real services on loopback, for trying a cluster's settings on one machine."""
