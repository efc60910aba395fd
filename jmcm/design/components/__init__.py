"""What is learnt of one formula: its columns, basis and penalties."""
