"""The fast estimators, which follow a signal from a cold start's answer."""
