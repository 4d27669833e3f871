"""The adapter through which users' closures and surrogates meet live parameters."""
