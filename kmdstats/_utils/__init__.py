"""Arrays, threads, progress bars and tolerances, which every part shares."""
