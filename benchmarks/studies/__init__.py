"""The studies of the APG paper, and of tuning."""
