"""A column of times to seconds. Where it could be read two ways, the user has to say."""
