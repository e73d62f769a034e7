"""From the problems that users state to a `Program`, and from its vectors back."""
