"""Tables as sorted Parquet runs, in hash buckets that share locators."""
