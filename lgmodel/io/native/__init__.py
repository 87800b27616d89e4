"""Our own ensemble files and unfinished runs, and the migrations of all that earlier releases have stored."""
