"""One run: options, budget, driver, result, display, threads, and when to stop."""
