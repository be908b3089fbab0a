"""What sets up a process: its logs, its children and its broker."""
