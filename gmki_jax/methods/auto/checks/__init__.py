"""What the stages hold their answers against. Each check reports typed faults."""
