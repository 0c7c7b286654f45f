"""The slow terms of the bench, fitted now and then to a summary of many cycles."""
