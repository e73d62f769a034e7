"""Tables in files: read as a DataFrame, and written back with only their new numbers changed."""
