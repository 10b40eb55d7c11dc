"""Starting or joining a cluster."""
