"""Reading files and cloud stores, and writing them safely."""
