"""The Spark submitter."""
