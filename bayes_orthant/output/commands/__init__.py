"""What the command line does. Nothing here imports JAX until a command needs it."""
