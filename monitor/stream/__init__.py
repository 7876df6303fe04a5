"""All that knows of Kafka. docs/architecture.md says what each package here is for."""
