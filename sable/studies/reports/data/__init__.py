"""The numbers of a report, gathered chunk by chunk."""
