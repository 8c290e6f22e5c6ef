"""The fast ways to evaluate a formula. Each is tested equal to the plain torch path."""
