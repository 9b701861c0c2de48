"""One camera's solve: its model, how sure that is, and what to capture next."""
