"""What a job tells its user: summary.json and report.html."""
