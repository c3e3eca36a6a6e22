"""Groups rows by bucket, in this process or on the nodes."""
