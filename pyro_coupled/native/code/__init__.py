"""Writing LLVM functions and compiling them. Nothing here knows of tapes."""
