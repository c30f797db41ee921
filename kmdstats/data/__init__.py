"""From frames to columns, labels and the rows used."""
