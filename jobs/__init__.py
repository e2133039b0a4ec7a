"""What is run: distributions, arrival processes, systems, plans, records and the submitters."""
