"""What is always in view: the readouts, messages, the replay's controls and the status line."""
