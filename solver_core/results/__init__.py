"""What is said of a schedule: its replay, costs, headroom and risk."""
