"""Sessions: a key's events, cut where they pause for longer than a gap."""
