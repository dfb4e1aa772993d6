"""What happened in a run, from which follow its ages and the start of the next."""
