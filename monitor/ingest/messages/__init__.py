"""Kafka messages to readings."""
