"""Where the bytes of replicas are kept."""
