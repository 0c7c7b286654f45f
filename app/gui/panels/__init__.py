"""The dockable forms and tables."""
