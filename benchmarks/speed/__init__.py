"""Speed and memory, side by side with the peers. The method is in docs/speed.md."""
