"""Pictures and pages for the command line."""
