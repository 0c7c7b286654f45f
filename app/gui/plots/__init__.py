"""The dockable plots."""
