"""A model's flows as random events among whole people."""
