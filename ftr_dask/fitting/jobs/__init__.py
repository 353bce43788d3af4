"""The frame that a fit runs in: its checked input, its plan, its lock and its scratch."""
