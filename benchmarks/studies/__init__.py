"""One study a module, each with a ``run(options)`` that prints its tables."""
