"""Problem files and tables in; plans out."""
