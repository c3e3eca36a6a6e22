"""Delta and Iceberg tables. Their folders also hold deleted rows, so their libraries read them."""
