"""The file layer: immutable, checksummed, replicated files. It knows locators, not tables."""
