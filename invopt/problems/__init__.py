"""What is asked and what is answered. It checks input, and knows no solver and no file."""
