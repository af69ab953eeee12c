"""One module per `--engine` name but `reference`. Each turns a compiled program into a runner."""
