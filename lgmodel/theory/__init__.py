"""What is sampled, and what is known of its phases."""
