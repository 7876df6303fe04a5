"""Kafka clients behind the protocols of `transport`. Only these import a client library."""
