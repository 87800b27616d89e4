"""What each Monte Carlo update does to one link."""
