"""What lets a later run continue a job: the ledger, the lock, the fingerprint and the marks."""
