"""From events to reports: the distributions of counts."""
