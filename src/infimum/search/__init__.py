"""The method's protocol, state and status, and the step that joins them."""
