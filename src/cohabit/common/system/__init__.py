"""What differs between operating systems, file systems and containers."""
