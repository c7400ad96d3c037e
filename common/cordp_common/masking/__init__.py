"""From keys and data to an upload's integers."""
