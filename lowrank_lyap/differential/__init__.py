"""The differential Lyapunov equation."""
