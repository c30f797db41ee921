"""What an estimate averages: groups of rows, steps of the treatment, and compliers."""
