"""From a file to a run folder: whatever a command does, as one Python call."""
