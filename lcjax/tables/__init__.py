"""Tables: data frames and their keys, in NumPy; and files, which the command reads with Polars."""
