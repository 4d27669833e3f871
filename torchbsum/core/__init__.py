"""The engine: optimizer, update rules, step sizes and the driver loop. It knows no application."""
