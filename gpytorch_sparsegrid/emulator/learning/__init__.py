"""Learning the default kernel from the runs' hierarchical surpluses."""
