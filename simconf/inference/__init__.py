"""The procedures, each with its result type."""
