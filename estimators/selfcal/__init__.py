"""The self-calibrating model: `slow` fits the bench, and `fast` follows the target through it."""
