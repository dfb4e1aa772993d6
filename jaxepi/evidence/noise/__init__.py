"""How observed values scatter around their means. Each noise says what it does, in a file of its own."""
