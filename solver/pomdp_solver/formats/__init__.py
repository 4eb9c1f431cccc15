"""Cassandra's `.pomdp` files, and pomdp-solve's alpha vectors."""
